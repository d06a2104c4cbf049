package tchannel

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"
)

// Channel is a client and a server for one service. It is safe for concurrent use, and holds
// resources until it is closed.
type Channel struct {
	name                 string
	logger               *slog.Logger
	done                 chan struct{}
	clientTLS, serverTLS *tls.Config
	inbound              []func(Handler) Handler
	outbound             []func(Caller) Caller
	// caller is send, inside the outbound middleware.
	caller Caller

	backlog backlog

	// mu guards the rest, and is never held while waiting or while user code runs.
	mu           sync.Mutex
	engine       *engine // nil once closed
	handlers     map[uint32]registration
	calls        map[uint64]chan outcome
	requests     map[uint64]*handling
	streams      map[uint64]*Stream
	flows        map[uint64]*flow // of streamed calls and requests
	connections  map[uint64]*connection
	listener     net.Listener
	timer        *time.Timer
	timerState   timerState
	lookups      lookups
	logs         []logLine
	polled       time.Time     // when the events at hand were taken
	unwritten    []*connection // those that the last poll found to have output
	lastCounters counters      // once closed
	closing      bool
	drained      bool
}

type logLine struct {
	level slog.Level
	text  string
}

// NewChannel returns a channel that serves the service name, and calls under it. options may be nil.
func NewChannel(name string, options *Options) (*Channel, error) {
	if options == nil {
		options = &Options{}
	}
	e, err := newEngine(name, options)
	if err != nil {
		return nil, err
	}
	c := &Channel{
		name:        name,
		logger:      options.Logger,
		done:        make(chan struct{}),
		clientTLS:   options.ClientTLS.Clone(),
		serverTLS:   options.ServerTLS,
		inbound:     slices.Clone(options.InboundMiddleware),
		outbound:    slices.Clone(options.OutboundMiddleware),
		engine:      e,
		handlers:    map[uint32]registration{},
		calls:       map[uint64]chan outcome{},
		requests:    map[uint64]*handling{},
		streams:     map[uint64]*Stream{},
		flows:       map[uint64]*flow{},
		connections: map[uint64]*connection{},
		lookups:     lookups{},
	}
	c.timer = time.AfterFunc(time.Hour, func() { c.with(func(*engine) { c.timerState.fired() }) })
	c.timer.Stop()
	c.backlog.wake = make(chan struct{}, 1)
	go c.pump()
	c.caller = wrap(Caller(c.send), c.outbound)
	return c, nil
}

// Name returns the service that the channel serves.
func (c *Channel) Name() string { return c.name }

// Listen accepts connections on "host:port" in the background, and returns the address bound. No
// host means loopback, and port 0 any free port. A channel listens on one address, and cannot
// start to once it is closing.
func (c *Channel) Listen(address string) (string, error) {
	address, err := listenAddress(address)
	if err != nil {
		return "", err
	}
	network := "tcp"
	if host, _, _ := net.SplitHostPort(address); host == "0.0.0.0" {
		network = "tcp4" // Otherwise Go listens on IPv6 as well.
	}
	listener, err := net.Listen(network, address)
	if err != nil {
		return "", err
	}
	err = c.closedError()
	c.with(func(e *engine) {
		if c.listener != nil {
			err = errorf(ErrBadRequest, "the channel listens already")
		} else if e.listening(listener.Addr()) {
			c.listener, err = listener, nil
		}
	})
	if err != nil {
		listener.Close()
		return "", err
	}
	go c.accept(listener)
	return listener.Addr().String(), nil
}

// HostPort returns the address that [Channel.Listen] bound, or "".
func (c *Channel) HostPort() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.listener == nil {
		return ""
	}
	return c.listener.Addr().String()
}

func (c *Channel) accept(listener net.Listener) {
	for {
		socket, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			c.log(logLine{slog.LevelWarn, "cannot accept: " + err.Error()})
			time.Sleep(acceptBackoff)
			continue
		}
		if c.serverTLS != nil {
			socket = tls.Server(socket, c.serverTLS) // The engine's HandshakeTimeout covers this too.
		}
		var id uint64
		c.with(func(e *engine) {
			if id = e.accepted(socket.LocalAddr(), socket.RemoteAddr()); id != 0 {
				c.newConnection(id).start(socket)
			}
		})
		if id == 0 {
			socket.Close()
		}
	}
}

// Close stops listening, declines new calls, and waits for running ones for up to DrainTimeout. Then it
// does [FlushTraces]. The error is always nil. A handler that closes its own channel does so in a new goroutine.
func (c *Channel) Close() error { return c.Shutdown(context.Background()) }

// Shutdown is [Channel.Close], except that when ctx ends it cancels whatever still runs, and then
// returns the context's error.
func (c *Channel) Shutdown(ctx context.Context) error {
	c.startClosing()
	select {
	case <-c.done:
		FlushTraces()
		return nil
	case <-ctx.Done():
		c.with(func(e *engine) { e.close(0) })
		<-c.done
		return ctx.Err()
	}
}

// startClosing begins the drain, and stops listening.
func (c *Channel) startClosing() {
	var listener net.Listener
	c.with(func(e *engine) {
		c.closing, listener = true, c.listener
		e.close(noTimeout)
	})
	if listener != nil {
		listener.Close()
	}
}

// Done returns a channel that is closed once the drain is over.
func (c *Channel) Done() <-chan struct{} { return c.done }

func (c *Channel) closedError() error {
	return errorf(ErrDeclined, "the channel %s is closed", c.name)
}

func (c *Channel) log(line logLine, attributes ...any) {
	logger := c.logger
	if logger == nil {
		logger = slog.Default()
	}
	logger.Log(context.Background(), line.level, line.text, append(attributes, "channel", c.name)...)
}

func (c *Channel) onLog(level slog.Level, text string) { c.logs = append(c.logs, logLine{level, text}) }

func (c *Channel) onClosed() { c.drained = true }
