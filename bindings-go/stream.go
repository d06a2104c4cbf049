package tchannel

import (
	"context"
	"io"
	"sync"
)

// maxWrite is how much of one Write the engine is given at a time, unless it is an item.
const maxWrite = 256 << 10

// flow is what the two ends of a streamed call have in common.
type flow struct {
	channel *Channel
	id      uint64
	items   bool

	// mu guards the rest. It may be taken while the channel's is held, and never the other way round.
	mu      sync.Mutex
	changed sync.Cond
	chunks  [][]byte
	// rest is what Read has left of a chunk.
	rest []byte
	// readErr follows the chunks: io.EOF if the body is complete.
	readErr  error
	writeErr error
	blocked  bool
	head     *Response
}

// newFlow needs the channel's mutex.
func (c *Channel) newFlow(id uint64, scheme string) *flow {
	f := &flow{channel: c, id: id, items: scheme == "sthrift"}
	f.changed.L = &f.mu
	c.flows[id] = f
	return f
}

// update changes the flow, if there is one, and wakes those who wait for it.
func (f *flow) update(change func(*flow)) {
	if f != nil {
		f.mu.Lock()
		change(f)
		f.mu.Unlock()
		f.changed.Broadcast()
	}
}

// await returns with f.mu held.
func (f *flow) await(done func() bool) {
	f.mu.Lock()
	for !done() {
		f.changed.Wait()
	}
}

// end sets the errors of the reader and the writer, unless they have one.
func (f *flow) end(readErr, writeErr error) {
	f.update(func(f *flow) {
		if f.readErr == nil {
			f.readErr = readErr
		}
		if f.writeErr == nil {
			f.writeErr = writeErr
		}
	})
}

// Next returns the next chunk of the peer's body, which in a Thrift stream is one item. After the
// last it returns [io.EOF], or the error that cut the body short.
func (f *flow) Next() ([]byte, error) {
	f.await(func() bool { return len(f.rest) > 0 || len(f.chunks) > 0 || f.readErr != nil })
	chunk, open := f.rest, f.readErr == nil
	if f.rest = nil; len(chunk) > 0 {
		f.mu.Unlock()
		return chunk, nil
	} else if len(f.chunks) == 0 {
		defer f.mu.Unlock()
		return nil, f.readErr
	}
	chunk, f.chunks[0], f.chunks = f.chunks[0], nil, f.chunks[1:]
	f.mu.Unlock()
	if open {
		f.channel.with(func(e *engine) { e.taken(f.id, len(chunk)) })
	}
	return chunk, nil
}

// Read reads the peer's body, whose sender is held to this pace.
func (f *flow) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		var chunk []byte
		chunk, err = f.Next()
		n = copy(p, chunk)
		f.update(func(f *flow) { f.rest = chunk[n:] })
	}
	return n, err
}

// Write adds to our body, and waits while the peer is behind. In a Thrift stream, p is one item.
func (f *flow) Write(p []byte) (n int, err error) {
	for first := true; first || n < len(p); first = false {
		chunk := p[n:]
		if !f.items {
			chunk = chunk[:min(len(chunk), maxWrite)]
		}
		f.await(func() bool { return !f.blocked || f.writeErr != nil })
		err = f.writeErr
		f.mu.Unlock()
		if err != nil {
			return n, err
		}
		f.channel.with(func(e *engine) {
			if !e.write(f.id, chunk) {
				f.update(func(f *flow) { f.blocked = true })
			}
		})
		n += len(chunk)
	}
	return n, nil
}

// Stream is a call whose bodies are of unknown length: an [io.Writer] of the request's and an
// [io.ReadCloser] of the response's. One goroutine may write while another reads.
//
// Once the call has ended well, writing fails with [io.ErrClosedPipe].
type Stream struct {
	*flow
	ctx  context.Context
	stop func() bool
}

// Stream starts a call without waiting. Any Body of call is the first chunk; the caller goes on with
// Write, and ends with [Stream.CloseWrite]. Read the response to its end, or close the stream.
//
// ctx governs the whole stream. If it has no deadline, the response must begin within CallTimeout,
// and may then take any time.
func (c *Channel) Stream(ctx context.Context, call Call) (*Stream, error) {
	s := &Stream{ctx: ctx}
	_, err := wrap(Caller(func(inner context.Context, call Call) (*Response, error) {
		call.span, _ = inner.Value(spanKey{}).(*Span)
		parent := parentOf(inner)
		return &Response{}, c.begin(inner, func(e *engine, timeout int64) error {
			if s.flow != nil {
				return errorf(ErrBadRequest, "middleware cannot start a stream twice")
			}
			id, err := c.startCall(parent, e, &call, timeout, true)
			if err == nil {
				s.flow = c.newFlow(id, call.Scheme)
				s.stop = context.AfterFunc(ctx, func() { c.with(func(e *engine) { e.cancel(id) }) })
				c.streams[id] = s
			}
			return err
		})
	}), c.outbound)(ctx, call)
	switch {
	case err == nil && s.flow != nil:
		return s, nil
	case err == nil:
		err = ofCall(errorf(ErrUnexpected, "middleware neither started the stream nor gave an error"))
	case s.flow != nil:
		s.Close()
	}
	return nil, err
}

// CloseWrite ends the request's body.
func (s *Stream) CloseWrite() error {
	s.end(nil, io.ErrClosedPipe)
	s.channel.with(func(e *engine) { e.finish(s.id) })
	return nil
}

// Response waits for the response to begin, and returns its headers. The error is an [*Error] or an
// [*ApplicationError], which reading returns too.
func (s *Stream) Response() (*Response, error) {
	s.await(func() bool { return s.head != nil || s.readErr != nil })
	defer s.mu.Unlock()
	if s.head == nil {
		return nil, s.readErr
	}
	return s.head, nil
}

// Close cancels the call, unless it has ended. The error is always nil.
func (s *Stream) Close() error {
	s.channel.with(func(e *engine) { e.cancel(s.id) })
	return nil
}

// abort cancels the call, unless it has ended, and has its reader get cause.
func (s *Stream) abort(cause error) {
	s.end(cause, cause)
	s.Close()
}

func (s *Stream) onEnded(err error) {
	s.stop()
	if cause, ok := err.(*Error); ok && cause.Code == ErrCancelled && s.ctx.Err() == context.DeadlineExceeded {
		err = errorf(ErrTimeout, "the deadline of the stream's context passed")
	}
	if err == nil {
		s.end(io.EOF, io.ErrClosedPipe)
	} else {
		s.end(ofCall(err), err)
	}
}

// ServerStream is a streamed request's body to read, and its response's to write. Writing begins
// the response without headers, if [ServerStream.Respond] has not. One goroutine may write while
// another reads.
type ServerStream struct{ *flow }

// Respond begins the response, with any Body as its first chunk, and so stops the caller's timeout.
// head may be nil.
func (s *ServerStream) Respond(head *Response) (err error) {
	if head == nil {
		head = &Response{}
	}
	s.channel.with(func(e *engine) { err = e.respond(s.id, false, true, head) })
	return ofCall(err)
}

// StreamHandler is a [Handler] that starts as soon as the request's headers are there. Its return
// ends the response. An [*ApplicationError] is possible only before that has begun.
//
// If the caller streams, ctx has no deadline; it still ends if the response does not begin in time.
type StreamHandler func(ctx context.Context, request *Request, stream *ServerStream) error

// RegisterStream is [Channel.Register] for bodies of unknown length.
func (c *Channel) RegisterStream(endpoint string, handler StreamHandler, options ...RegisterOption) error {
	if handler == nil {
		return c.Register(endpoint, nil)
	}
	serve := func(ctx context.Context, request *Request) (*Response, error) {
		return nil, handler(ctx, request, &ServerStream{parentOf(ctx).flow})
	}
	return c.register(route{service: c.name, scheme: "raw", endpoint: endpoint, streamed: true}, serve, options)
}

func (c *Channel) onHead(id uint64, head *Response) {
	c.flows[id].update(func(f *flow) { f.head = head })
}

func (c *Channel) onChunk(id uint64, chunk []byte) {
	c.flows[id].update(func(f *flow) { f.chunks = append(f.chunks, chunk) })
}

func (c *Channel) onEnd(id uint64) { c.flows[id].end(io.EOF, nil) }

func (c *Channel) onWritable(id uint64) { c.flows[id].update(func(f *flow) { f.blocked = false }) }
