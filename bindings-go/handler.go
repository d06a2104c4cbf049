package tchannel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"
)

// RequestInfo says who calls what.
type RequestInfo struct {
	Service  string
	Endpoint string
	Scheme   string
	// Caller is the name that the caller gave itself.
	Caller string
	// Peer is the caller's address. A call to it goes back over an existing connection.
	Peer string
	// TransportHeaders are those other than "as" and "cn".
	TransportHeaders map[string]string
}

// Request is an inbound call whose headers and body are bytes.
type Request struct {
	RequestInfo
	// Headers are the application headers (arg2).
	Headers []byte
	Body    []byte
}

// Handler answers a request, in a goroutine of its own. A nil response is an empty one.
//
// ctx has the caller's deadline. It ends when the call is cancelled or loses its connection, and
// when the handler returns. An [*ApplicationError], a [*BusinessError], a [Code] or an [*Error] that it made reaches
// the caller as it is, and so does the timeout or cancellation of a call of its own. Any other error
// or a panic is logged, and the caller gets [ErrUnexpected].
type Handler func(ctx context.Context, request *Request) (*Response, error)

type registration struct {
	handler  Handler
	streamed bool
}

// Register serves endpoint with handler, in place of any earlier one.
func (c *Channel) Register(endpoint string, handler Handler, options ...RegisterOption) error {
	return c.register(route{service: c.name, scheme: "raw", endpoint: endpoint}, handler, options)
}

// RegisterFallback serves every endpoint that has no handler of its own, in any scheme.
func (c *Channel) RegisterFallback(handler Handler, options ...RegisterOption) error {
	return c.register(route{service: c.name, fallback: true}, handler, options)
}

func (c *Channel) register(r route, handler Handler, options []RegisterOption) error {
	if handler == nil {
		return errorf(ErrBadRequest, "the handler is nil")
	}
	for _, option := range options {
		option(&r)
	}
	handler, err := wrap(handler, c.inbound), c.closedError()
	c.with(func(e *engine) {
		var id uint32
		if id, err = e.register(r); err == nil {
			c.handlers[id] = registration{handler, r.streamed}
		}
	})
	return err
}

func (c *Channel) onRequest(id uint64, handler uint32, request *Request, timeLeft time.Duration, inherited inheritance) {
	ctx := &handling{channel: c, id: id, inherited: inherited}
	if timeLeft != noTimeout {
		ctx.deadline = c.polled.Add(timeLeft)
	}
	if c.requests[id] = ctx; len(c.requests) == 2 {
		c.backlog.busy.Store(true)
	}
	registered := c.handlers[handler]
	if registered.streamed {
		ctx.flow = c.newFlow(id, request.Scheme)
	}
	go c.serve(ctx, registered.handler, request)
}

func (c *Channel) onCancelled(id uint64, cause *Error) {
	// After a timeout the context ends by its own timer, and so with DeadlineExceeded. A stream's may
	// have none.
	if ctx := c.requests[id]; ctx != nil && (cause.Code != ErrTimeout || c.flows[id] != nil) {
		ctx.cancel()
	}
	c.flows[id].end(cause, cause)
	delete(c.flows, id)
	delete(c.requests, id)
}

var (
	errExited   = errors.New("the handler's goroutine exited")
	errReturned = errors.New("the stream's handler has returned")
)

func (c *Channel) serve(ctx *handling, handler Handler, request *Request) {
	var response *Response
	err := errExited
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v", value)
			c.log(logLine{slog.LevelError, "a handler panicked"}, "stack", string(debug.Stack()))
		}
		c.answer(ctx, response, err)
		ctx.cancel()
	}()
	response, err = handler(ctx, request)
}

func (c *Channel) answer(ctx *handling, response *Response, err error) {
	var code Code
	var message string
	failed := err != nil
	if failed {
		response, code, message = classify(ctx, err)
	} else if response == nil {
		response = &Response{}
	}
	c.soon(func(e *engine) {
		if e == nil {
			return
		}
		delete(c.requests, ctx.id)
		if ctx.flow != nil {
			ctx.flow.end(errReturned, errReturned)
			delete(c.flows, ctx.id)
		}
		var invalid error
		switch {
		case response != nil:
			invalid = e.respond(ctx.id, failed, false, response)
		case code != 0:
			invalid = e.fail(ctx.id, code, message)
		default:
			e.handlerFailed(ctx.id, message)
		}
		if invalid != nil {
			e.handlerFailed(ctx.id, "bad response: "+invalid.Error())
		}
	})
}

// classify gives a handler's error as a response, or else as a message and any code that it has.
func classify(ctx context.Context, err error) (response *Response, code Code, message string) {
	// Unlike Error, this copes with a nil pointer in the interface.
	message = fmt.Sprint(err)
	defer func() { _ = recover() }()
	var application *ApplicationError
	var business *BusinessError
	var system *Error
	switch {
	case errors.As(err, &business):
		response, message = business.response()
	case errors.As(err, &application):
		response = (*Response)(application)
	case errors.As(err, &system) && !system.reachesCaller():
		// With no code, the engine logs the error and answers with an unexpected one.
	case errors.As(err, &code):
	case ctx.Err() == context.DeadlineExceeded && errors.Is(err, ctx.Err()):
		code = ErrTimeout
	case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		code = ErrCancelled
	}
	return response, code, message
}
