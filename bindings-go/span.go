package tchannel

// Spans, carried in a context.Context, and their propagation headers.

// #include <tchannel.h>
import "C"

import (
	"context"
	"fmt"
	"runtime"
)

// Span is a span of this process or of a caller. It is safe for concurrent use, and is recorded
// only while tracing is on and its trace is sampled.
type Span struct{ c *C.tchannel_span_t }

type spanKey struct{}

// SpanOptions say what sort of system a span deals with.
type SpanOptions struct {
	// Layer is "database", "rpc", "http", "mq" or "cache". Any other is unknown.
	Layer string
	// Component is from SkyWalking's list of libraries.
	Component int32
}

func newSpan(make func(**C.tchannel_span_t) C.tchannel_status_t) (*Span, error) {
	var c *C.tchannel_span_t
	if err := check(func() C.tchannel_status_t { return make(&c) }); err != nil {
		return nil, err
	}
	span := &Span{c}
	runtime.AddCleanup(span, func(c *C.tchannel_span_t) { C.tchannel_span_free(c) }, c)
	return span, nil
}

func (s *Span) pointer() *C.tchannel_span_t {
	if s == nil {
		return nil
	}
	return s.c
}

// SpanFromContext returns the span that was last started under ctx, or else its handler's entry span.
// It is never nil.
func SpanFromContext(ctx context.Context) *Span {
	span, ok := ctx.Value(spanKey{}).(*Span)
	if !ok {
		var baggage []byte
		if parent := requestOf(ctx); parent != nil {
			baggage = parent.trace.baggage
		}
		span, _ = newSpan(func(out **C.tchannel_span_t) C.tchannel_status_t {
			return C.tchannel_span_from_baggage(pointer(baggage), C.size_t(len(baggage)), out)
		})
	}
	return span
}

// TraceID returns the id of ctx's trace, which is safe to log, or "".
func TraceID(ctx context.Context) string {
	span := SpanFromContext(ctx)
	defer runtime.KeepAlive(span)
	return string(view(C.tchannel_span_trace_id(span.c)))
}

func startSpan(ctx context.Context, kind C.tchannel_span_kind_t, name, peer string, options *SpanOptions) (context.Context, *Span) {
	parent := SpanFromContext(ctx)
	defer runtime.KeepAlive(parent)
	if options == nil {
		options = &SpanOptions{}
	}
	span, err := newSpan(func(out **C.tchannel_span_t) C.tchannel_status_t {
		return C.tchannel_span_start(parent.c, kind, cText(name), cText(peer), cText(options.Layer), C.int32_t(options.Component), out)
	})
	if err != nil && options.Layer != "" {
		return startSpan(ctx, kind, name, peer, &SpanOptions{Component: options.Component})
	}
	return context.WithValue(ctx, spanKey{}, span), span
}

// StartSpan starts a span for local work. Calls and spans under the returned context are its children.
func StartSpan(ctx context.Context, name string) (context.Context, *Span) {
	return startSpan(ctx, C.TCHANNEL_SPAN_LOCAL, name, "", nil)
}

// StartEntrySpan starts a span for a request that has arrived. Use [Extract] first to make the
// caller's span its parent.
func StartEntrySpan(ctx context.Context, name string, options *SpanOptions) (context.Context, *Span) {
	return startSpan(ctx, C.TCHANNEL_SPAN_ENTRY, name, "", options)
}

// StartExitSpan starts a span for a request to peer. [Inject] gives the headers to send with that
// request.
func StartExitSpan(ctx context.Context, name, peer string, options *SpanOptions) (context.Context, *Span) {
	return startSpan(ctx, C.TCHANNEL_SPAN_EXIT, name, peer, options)
}

// Extract returns a context whose span is the caller's, according to headers such as an
// [net/http.Header]. Invalid headers give a span outside any trace.
func Extract(ctx context.Context, headers map[string][]string) context.Context {
	pairs := map[string]string{}
	for name, values := range headers {
		if len(values) > 0 {
			pairs[name] = values[len(values)-1]
		}
	}
	span, _ := newSpan(func(out **C.tchannel_span_t) C.tchannel_status_t {
		return withPairs(pairs, func(pairs *C.tchannel_header_t, count C.size_t) C.tchannel_status_t {
			return C.tchannel_span_extract(pairs, count, out)
		})
	})
	return context.WithValue(ctx, spanKey{}, span)
}

// Inject returns the headers of a request that is made under ctx.
func Inject(ctx context.Context) map[string]string {
	return SpanFromContext(ctx).pairs(func(span *C.tchannel_span_t, out **C.tchannel_texts_t) C.tchannel_status_t {
		return C.tchannel_span_inject(span, out)
	})
}

// Correlation returns the correlation entries, which travel with ctx's trace.
func Correlation(ctx context.Context) map[string]string {
	return SpanFromContext(ctx).pairs(func(span *C.tchannel_span_t, out **C.tchannel_texts_t) C.tchannel_status_t {
		return C.tchannel_span_correlation(span, out)
	})
}

// Correlate returns a context whose calls carry an entry to every service. An empty value removes one.
func Correlate(ctx context.Context, key, value string) (context.Context, error) {
	old := SpanFromContext(ctx)
	defer runtime.KeepAlive(old)
	span, err := newSpan(func(out **C.tchannel_span_t) C.tchannel_status_t {
		return C.tchannel_span_correlate(old.c, cText(key), cText(value), out)
	})
	if err != nil {
		return ctx, err
	}
	return context.WithValue(ctx, spanKey{}, span), nil
}

// Tag adds a tag.
func (s *Span) Tag(key, value string) {
	defer runtime.KeepAlive(s)
	C.tchannel_span_tag(s.c, cText(key), cText(value))
}

// Log adds a log entry.
func (s *Span) Log(fields map[string]string) {
	defer runtime.KeepAlive(s)
	withPairs(fields, func(pairs *C.tchannel_header_t, count C.size_t) C.tchannel_status_t {
		return C.tchannel_span_log(s.c, pairs, count)
	})
}

// Fail marks the span as failed and logs err. It does nothing if err is nil.
func (s *Span) Fail(err error) {
	defer runtime.KeepAlive(s)
	if err != nil {
		C.tchannel_span_fail(s.c, cText(fmt.Sprintf("%T", err)), cText(fmt.Sprint(err)))
	}
}

// End ends the span. It may still be a parent.
func (s *Span) End() {
	defer runtime.KeepAlive(s)
	C.tchannel_span_end(s.c)
}

func (s *Span) pairs(list func(*C.tchannel_span_t, **C.tchannel_texts_t) C.tchannel_status_t) map[string]string {
	defer runtime.KeepAlive(s)
	flat, _ := takeTexts(func(out **C.tchannel_texts_t) C.tchannel_status_t { return list(s.c, out) })
	return asMap(flat)
}
