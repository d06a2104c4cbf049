package tchannel

/*
#cgo pkg-config: tchannel
#cgo noescape go_call
#cgo nocallback go_call
#cgo noescape go_respond
#cgo nocallback go_respond
#cgo noescape tchannel_engine_poll
#cgo nocallback tchannel_engine_poll
#cgo noescape tchannel_engine_output
#cgo nocallback tchannel_engine_output
#include "batch.h"
*/
import "C"

import (
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"slices"
	"strings"
	"time"
	"unsafe"
)

// engine is libtchannel's engine in Go's types. It is not safe for concurrent use.
type engine struct {
	c        *C.tchannel_engine_t
	texts    []byte
	messages []uint64
	slices   []uint64
}

// scratch returns room for C to put count values in. Go takes the words for numbers, and so neither
// checks the C pointers among them at each call nor follows them once they are stale.
func scratch[T any](words *[]uint64, count int) []T {
	*words = slices.Grow((*words)[:0], count*int(unsafe.Sizeof(*new(T))+7)/8)
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(*words))), count)
}

// listener takes an engine's events. It must not use the engine meanwhile.
type listener interface {
	onConnect(connection uint64, host string, port uint16, serverName string)
	onLookup(id uint64, isFile bool, name string)
	onWrite(connection uint64)
	onReading(connection uint64, wanted bool)
	onShutdown(connection uint64)
	onClose(connection uint64)
	onRequest(id uint64, handler uint32, request *Request, timeLeft time.Duration, inherited inheritance)
	onCancelled(id uint64, cause *Error)
	onResponse(id uint64, response *Response, err error)
	onHead(id uint64, head *Response)
	onChunk(id uint64, chunk []byte)
	onEnd(id uint64)
	onWritable(id uint64)
	onLog(level slog.Level, line string)
	onClosed()
}

type tracing [C.TCHANNEL_TRACING_LEN]byte

// inheritance is what a request hands on to its calls, besides its context.
type inheritance struct {
	field   tracing
	baggage []byte
}

// noTimeout leaves a time to the engine's options.
const noTimeout = -1

// check turns a status into an error. The message belongs to the thread that got the status.
func check(action func() C.tchannel_status_t) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	switch status := action(); status {
	case C.TCHANNEL_OK:
		return nil
	case C.TCHANNEL_INVALID_ARGUMENT:
		return &Error{Code: ErrBadRequest, Message: C.GoString(C.tchannel_last_error())}
	case C.TCHANNEL_INTERNAL:
		return &Error{Code: ErrUnexpected, Message: C.GoString(C.tchannel_last_error())}
	default:
		return &Error{Code: Code(status), Message: C.GoString(C.tchannel_last_error())}
	}
}

// cText returns text for C, in memory that Go manages. What C cannot hold becomes U+FFFD.
func cText(text string) *C.char {
	text = strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD") + "\x00"
	return (*C.char)(unsafe.Pointer(unsafe.StringData(text)))
}

func pointer(bytes []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(bytes)) }

func statusName(code Code) string {
	return C.GoString(C.tchannel_status_name(C.tchannel_status_t(code)))
}

func printable(text string) string {
	var line [C.TCHANNEL_PRINTABLE_LEN]C.char
	C.tchannel_printable(unsafe.Pointer(unsafe.StringData(text)), C.size_t(len(text)), &line[0])
	return C.GoString(&line[0])
}

func listenAddress(address string) (string, error) {
	var out [264]C.char
	err := check(func() C.tchannel_status_t {
		return C.tchannel_listen_address(cText(address), &out[0], C.size_t(len(out)))
	})
	return C.GoString(&out[0]), err
}

func newEngine(name string, options *Options) (*engine, error) {
	e := &engine{}
	return e, check(func() C.tchannel_status_t {
		var config *C.tchannel_config_t
		status := C.tchannel_config_new(cText(name), &config)
		defer C.tchannel_config_free(config)
		then := func(step func() C.tchannel_status_t) {
			if status == C.TCHANNEL_OK {
				status = step()
			}
		}
		version := strings.TrimPrefix(runtime.Version(), "go")
		then(func() C.tchannel_status_t { return C.tchannel_config_set_language(config, cText("go"), cText(version)) })
		for option, value := range options.numbers() {
			then(func() C.tchannel_status_t {
				return C.tchannel_config_set_number(config, cText(option), C.int64_t(value))
			})
		}
		for option, value := range map[string]string{"process_name": options.ProcessName, "cluster": options.Cluster, "idc": options.IDC, "checksum": string(options.Checksum),
			"claim_at": string(options.ClaimAt), "claim_peers": strings.Join(options.ClaimPeers, ",")} {
			if value != "" {
				then(func() C.tchannel_status_t { return C.tchannel_config_set_text(config, cText(option), cText(value)) })
			}
		}
		if options.ClientTLS != nil {
			then(func() C.tchannel_status_t { return C.tchannel_config_set_client_tls(config, nil, nil, nil) })
		}
		for _, peer := range options.Peers {
			then(func() C.tchannel_status_t { return C.tchannel_config_add_peer(config, cText(peer)) })
		}
		then(func() C.tchannel_status_t { return C.tchannel_engine_new(config, &e.c) })
		return status
	})
}

func (e *engine) free() { C.tchannel_engine_free(e.c) }

func (e *engine) register(r route) (uint32, error) {
	var handler C.uint32_t
	err := check(func() C.tchannel_status_t {
		if r.fallback {
			return C.tchannel_engine_register_fallback(e.c, cText(r.service), &handler)
		} else if r.streamed {
			return C.tchannel_engine_register_stream(e.c, cText(r.service), cText(r.scheme), cText(r.endpoint), &handler)
		}
		return C.tchannel_engine_register(e.c, cText(r.service), cText(r.scheme), cText(r.endpoint), &handler)
	})
	return uint32(handler), err
}

// listening returns false if the engine is draining, and so may not listen.
func (e *engine) listening(address fmt.Stringer) bool {
	return C.tchannel_engine_listening(e.c, cText(address.String())) != C.TCHANNEL_DECLINED
}

// accepted returns 0 for a socket without addresses.
func (e *engine) accepted(local, remote fmt.Stringer) uint64 {
	var connection C.uint64_t
	C.tchannel_engine_accepted(e.c, cText(local.String()), cText(remote.String()), &connection)
	return uint64(connection)
}

func (e *engine) connected(connection uint64, local fmt.Stringer) {
	C.tchannel_engine_connected(e.c, C.uint64_t(connection), cText(local.String()))
}

// closed takes a nil cause if the peer hung up.
func (e *engine) closed(connection uint64, cause error) {
	var text *C.char
	if cause != nil {
		text = cText(cause.Error())
	}
	C.tchannel_engine_closed(e.c, C.uint64_t(connection), text)
}

func (e *engine) read(connection uint64, data []byte) {
	C.tchannel_engine_read(e.c, C.uint64_t(connection), pointer(data), C.size_t(len(data)))
}

// pending is what the connection is to write next. It lasts until the engine is next used.
func (e *engine) pending(connection uint64) []C.tchannel_bytes_t {
	var count C.size_t
	pieces := scratch[C.tchannel_bytes_t](&e.slices, 256)
	first := &pieces[0]
	C.tchannel_engine_output(e.c, C.uint64_t(connection), first, C.size_t(len(pieces)), &count)
	return pieces[:count]
}

func (e *engine) written(connection uint64, length int) {
	C.tchannel_engine_written(e.c, C.uint64_t(connection), C.size_t(length))
}

// output appends the connection's next write. Ask again only once that has been written.
func (e *engine) output(connection uint64, to []byte) []byte {
	start := len(to)
	for _, piece := range e.pending(connection) {
		to = append(to, view(piece)...)
	}
	e.written(connection, len(to)-start)
	return to
}

// pack lays names, and then the keys and values of headers, end to end for batch.h.
func (e *engine) pack(headers map[string]string, names ...string) (*C.char, error) {
	for key, value := range headers {
		names = append(names, key, value)
	}
	e.texts = e.texts[:0]
	for _, name := range names {
		if strings.IndexByte(name, 0) >= 0 {
			return nil, errorf(ErrBadRequest, "a name or a transport header cannot hold NUL: %q", name)
		}
		e.texts = append(append(e.texts, name...), 0)
	}
	return (*C.char)(pointer(e.texts)), nil
}

func (e *engine) call(call *Call, timeout int64, inherited *inheritance, parent uint64, streamed bool) (uint64, error) {
	transport, retryLimit := call.Routing.addTo(call.TransportHeaders), -1
	if limit := call.Routing.RetryLimit; limit != 0 {
		retryLimit = min(max(limit, 0), math.MaxInt32)
	}
	texts, err := e.pack(transport, call.Service, call.Endpoint, call.Scheme, call.Peer, call.Caller)
	if err != nil {
		return 0, err
	}
	var id C.uint64_t
	var field *tracing
	var baggage []byte
	if inherited != nil {
		// C may not be given a pointer into something that holds others.
		copied := inherited.field
		field, baggage = &copied, inherited.baggage
	}
	err = check(func() C.tchannel_status_t {
		return C.go_call(e.c, texts, C.size_t(len(transport)),
			pointer(call.Headers), C.size_t(len(call.Headers)), pointer(call.Body), C.size_t(len(call.Body)),
			C.int64_t(min(timeout, math.MaxUint32)), C.int64_t(retryLimit), (*C.uint8_t)(unsafe.Pointer(field)),
			pointer(baggage), C.size_t(len(baggage)), C.bool(call.oneway), call.span.pointer(), C.uint64_t(parent), C.bool(streamed), &id)
	})
	runtime.KeepAlive(call.span)
	return uint64(id), err
}

func (e *engine) ping(peer string, timeout int64) (uint64, error) {
	var id C.uint64_t
	err := check(func() C.tchannel_status_t {
		return C.tchannel_engine_ping(e.c, cText(peer), C.int32_t(min(timeout, math.MaxInt32)), &id)
	})
	return uint64(id), err
}

func (e *engine) cancel(call uint64) { C.tchannel_engine_cancel(e.c, C.uint64_t(call)) }

func (e *engine) respond(id uint64, failed, open bool, r *Response) error {
	texts, err := e.pack(r.TransportHeaders)
	if err != nil {
		return err
	}
	return check(func() C.tchannel_status_t {
		return C.go_respond(e.c, C.uint64_t(id), C.bool(failed), C.bool(open), texts, C.size_t(len(r.TransportHeaders)),
			pointer(r.Headers), C.size_t(len(r.Headers)), pointer(r.Body), C.size_t(len(r.Body)))
	})
}

// write returns false if the next chunk has to wait.
func (e *engine) write(id uint64, chunk []byte) bool {
	var more C.bool
	C.tchannel_engine_write(e.c, C.uint64_t(id), pointer(chunk), C.size_t(len(chunk)), &more)
	return bool(more)
}

func (e *engine) finish(id uint64) { C.tchannel_engine_finish(e.c, C.uint64_t(id)) }

func (e *engine) taken(id uint64, length int) {
	C.tchannel_engine_taken(e.c, C.uint64_t(id), C.size_t(length))
}

func (e *engine) fail(id uint64, code Code, message string) error {
	return check(func() C.tchannel_status_t {
		return C.tchannel_engine_fail(e.c, C.uint64_t(id), C.tchannel_status_t(code), cText(message))
	})
}

func (e *engine) handlerFailed(id uint64, cause string) {
	C.tchannel_engine_handler_failed(e.c, C.uint64_t(id), cText(cause))
}

// found answers a lookup, with failure if that is not nil.
func (e *engine) found(id uint64, answer []byte, failure error) {
	var text *C.char
	if failure != nil {
		text = cText(failure.Error())
	}
	C.tchannel_engine_found(e.c, C.uint64_t(id), pointer(answer), C.size_t(len(answer)), text)
}

func (e *engine) close(timeout int32) { C.tchannel_engine_close(e.c, C.int32_t(timeout)) }

// poll hands all events to l. It returns when to poll again, or a negative time for never.
func (e *engine) poll(l listener) time.Duration {
	var array **C.tchannel_event_t
	var count C.size_t
	var timeout C.int32_t
	C.tchannel_engine_poll(e.c, &array, &count, &timeout)
	if count > 0 {
		messages := scratch[C.go_message_t](&e.messages, int(count))
		first := &messages[0]
		C.go_read_messages(array, count, first)
		for i, event := range unsafe.Slice(array, count) {
			deliver(l, event, &messages[i])
		}
	}
	return time.Duration(timeout) * time.Millisecond
}

var levels = map[C.tchannel_log_level_t]slog.Level{
	C.TCHANNEL_LOG_DEBUG: slog.LevelDebug,
	C.TCHANNEL_LOG_WARN:  slog.LevelWarn,
	C.TCHANNEL_LOG_ERROR: slog.LevelError,
}

func deliver(l listener, event *C.tchannel_event_t, m *C.go_message_t) {
	connection, id, text := uint64(event.connection), uint64(event.id), string(view(event.text))
	switch event.kind {
	case C.TCHANNEL_EVENT_CONNECT:
		l.onConnect(connection, text, uint16(event.port), string(view(event.server_name)))
	case C.TCHANNEL_EVENT_READ_FILE, C.TCHANNEL_EVENT_RESOLVE:
		l.onLookup(id, event.kind == C.TCHANNEL_EVENT_READ_FILE, text)
	case C.TCHANNEL_EVENT_WRITE:
		l.onWrite(connection)
	case C.TCHANNEL_EVENT_PAUSE_READING, C.TCHANNEL_EVENT_RESUME_READING:
		l.onReading(connection, event.kind == C.TCHANNEL_EVENT_RESUME_READING)
	case C.TCHANNEL_EVENT_SHUTDOWN:
		l.onShutdown(connection)
	case C.TCHANNEL_EVENT_CLOSE:
		l.onClose(connection)
	case C.TCHANNEL_EVENT_REQUEST:
		timeLeft := time.Duration(m.time_left) * time.Millisecond
		if m.time_left == math.MaxUint32 {
			timeLeft = noTimeout
		}
		l.onRequest(id, uint32(event.handler), readRequest(event, m), timeLeft, inheritance{*(*tracing)(unsafe.Pointer(&m.tracing)), clone(m.baggage)})
	case C.TCHANNEL_EVENT_CANCELLED:
		l.onCancelled(id, &Error{Code: Code(event.status), Message: text})
	case C.TCHANNEL_EVENT_RESPONSE:
		switch event.status {
		case C.TCHANNEL_OK:
			l.onResponse(id, readResponse(event, m), nil)
		case C.TCHANNEL_APPLICATION_ERROR:
			l.onResponse(id, nil, (*ApplicationError)(readResponse(event, m)))
		default:
			l.onResponse(id, nil, &Error{Code: Code(event.status), Message: text})
		}
	case C.TCHANNEL_EVENT_HEAD:
		l.onHead(id, readResponse(event, m))
	case C.TCHANNEL_EVENT_CHUNK:
		l.onChunk(id, clone(event.chunk))
	case C.TCHANNEL_EVENT_END:
		l.onEnd(id)
	case C.TCHANNEL_EVENT_WRITABLE:
		l.onWritable(id)
	case C.TCHANNEL_EVENT_LOG:
		l.onLog(levels[event.level], text)
	case C.TCHANNEL_EVENT_CLOSED:
		l.onClosed()
	}
}

func readRequest(event *C.tchannel_event_t, m *C.go_message_t) *Request {
	r := &Request{Headers: clone(m.headers), Body: clone(m.body)}
	// One string holds all five names.
	names := string(view(m.service)) + string(view(m.endpoint)) + string(view(m.scheme)) +
		string(view(m.caller)) + string(view(m.peer))
	r.Service, names = names[:m.service.len], names[m.service.len:]
	r.Endpoint, names = names[:m.endpoint.len], names[m.endpoint.len:]
	r.Scheme, names = names[:m.scheme.len], names[m.scheme.len:]
	r.Caller, r.Peer = names[:m.caller.len], names[m.caller.len:]
	if m.has_transport_headers {
		r.TransportHeaders = readHeaders(func(i C.size_t) C.tchannel_header_t {
			return C.tchannel_request_transport_header(event.request, i)
		})
	}
	return r
}

func readResponse(event *C.tchannel_event_t, m *C.go_message_t) *Response {
	r := &Response{Headers: clone(m.headers), Body: clone(m.body)}
	if m.has_transport_headers {
		r.TransportHeaders = readHeaders(func(i C.size_t) C.tchannel_header_t {
			return C.tchannel_response_transport_header(event.response, i)
		})
	}
	return r
}

func readHeaders(at func(C.size_t) C.tchannel_header_t) map[string]string {
	headers := map[string]string{}
	for i := C.size_t(0); ; i++ {
		header := at(i)
		if header.key.len == 0 {
			return headers
		}
		headers[string(view(header.key))] = string(view(header.value))
	}
}

// view is C's memory, and lasts only until the engine is next used.
func view(bytes C.tchannel_bytes_t) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(bytes.data)), bytes.len)
}

func clone(bytes C.tchannel_bytes_t) []byte { return append([]byte(nil), view(bytes)...) }
