package tchannel

// Middleware (interceptors): chaining it, and the header access that it needs.

// #include <tchannel.h>
import "C"

import (
	"cmp"
	"context"
	"slices"
)

// Caller makes a call, as [Channel.Call] does. For a stream it returns an empty response as soon as
// the call has started.
type Caller func(ctx context.Context, call Call) (*Response, error)

// chain wraps inner in middleware, the first outermost.
func chain[F any](inner F, middleware []func(F) F) F {
	for _, outer := range slices.Backward(middleware) {
		inner = outer(inner)
	}
	return inner
}

// SetHeader sets one application header. It fails in the "raw" scheme, whose headers have no names.
func (call *Call) SetHeader(key, value string) error {
	return check(func() C.tchannel_status_t {
		var edited *C.tchannel_call_t
		C.tchannel_call_new(cText(""), cText(""), &edited)
		defer C.tchannel_call_free(edited)
		C.tchannel_call_set_scheme(edited, cText(cmp.Or(call.Scheme, "raw")))
		C.tchannel_call_set_headers(edited, pointer(call.Headers), C.size_t(len(call.Headers)))
		status := C.tchannel_call_set_header(edited, cText(key), pointer([]byte(value)), C.size_t(len(value)))
		call.Headers = clone(C.tchannel_call_headers(edited))
		return status
	})
}

// Header returns the value of one application header, or "".
func (r *Request) Header(key string) string {
	value, _ := takeBuffer(func(value **C.tchannel_buffer_t) C.tchannel_status_t {
		return C.tchannel_header_find(cText(r.Scheme), pointer(r.Headers), C.size_t(len(r.Headers)), cText(key), value)
	})
	return string(value)
}
