package tchannel_test

// The Go API over real sockets. Calls across languages are in interop/.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"time"

	"tchannel-rs/tchannel"
)

type held struct {
	ctx     context.Context
	request *tchannel.Request
	release chan struct{}
}

type fixture struct {
	server, client *tchannel.Channel
	held           chan held
	logs           chan string
}

type logWriter chan string

func (w logWriter) Write(line []byte) (int, error) {
	w <- string(line)
	return len(line), nil
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func setUp(t *testing.T) *fixture {
	f := &fixture{held: make(chan held, 2000), logs: make(chan string, 100)}
	logger := slog.New(slog.NewTextHandler(logWriter(f.logs), nil))
	f.server = must(tchannel.NewChannel("svc", &tchannel.Options{Logger: logger}))
	f.server.Register("echo", func(_ context.Context, r *tchannel.Request) (*tchannel.Response, error) {
		return &tchannel.Response{Headers: r.Headers, Body: r.Body, TransportHeaders: r.TransportHeaders}, nil
	})
	f.server.Register("hold", func(ctx context.Context, r *tchannel.Request) (*tchannel.Response, error) {
		release := make(chan struct{})
		f.held <- held{ctx, r, release}
		select {
		case <-release:
			return nil, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	})
	f.client = must(tchannel.NewChannel("client", &tchannel.Options{Peers: []string{must(f.server.Listen(""))}}))
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		f.client.Shutdown(ended)
		f.server.Shutdown(ended)
	})
	return f
}

// start makes a call in the background.
func start(ctx context.Context, c *tchannel.Channel, call tchannel.Call) chan error {
	ended := make(chan error, 1)
	go func() {
		_, err := c.Call(ctx, call)
		ended <- err
	}()
	return ended
}

func to(endpoint string) tchannel.Call { return tchannel.Call{Service: "svc", Endpoint: endpoint} }

func expect(t *testing.T, err, target error, text string) {
	t.Helper()
	if !errors.Is(err, target) || !strings.Contains(fmt.Sprint(err), text) {
		t.Fatalf("got %v, want %v with %q", err, target, text)
	}
}

func TestManyGoroutinesGetTheirOwnAnswers(t *testing.T) {
	f := setUp(t)
	var group sync.WaitGroup
	for i := range 1000 {
		group.Add(1)
		go func() {
			defer group.Done()
			call := to("echo")
			call.Body = bytes.Repeat([]byte{byte(i)}, i)
			if i%100 == 0 {
				call.Body = bytes.Repeat([]byte{byte(i)}, 2_000_000)
			}
			call.TransportHeaders = map[string]string{"sk": fmt.Sprint(i)}
			response, err := f.client.Call(t.Context(), call)
			if err != nil || !bytes.Equal(response.Body, call.Body) || response.TransportHeaders["sk"] != fmt.Sprint(i) {
				t.Errorf("call %d: %v", i, err)
			}
		}()
	}
	group.Wait()
}

func TestWaitingCallsHoldNoThreadsAndClosingLeavesNoGoroutines(t *testing.T) {
	before := runtime.NumGoroutine()
	f := setUp(t)
	var waiting []held
	for range 1000 {
		start(t.Context(), f.client, to("hold"))
	}
	for range 1000 {
		waiting = append(waiting, <-f.held)
	}
	if threads := pprof.Lookup("threadcreate").Count(); threads > 100+runtime.NumCPU() {
		t.Errorf("%d threads", threads)
	}
	for _, h := range waiting {
		close(h.release)
	}
	f.client.Close()
	f.server.Close()
	for tries := 0; runtime.NumGoroutine() > before; tries++ {
		if tries == 1000 {
			t.Fatalf("%d goroutines, from %d", runtime.NumGoroutine(), before)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func TestJSONIsTyped(t *testing.T) {
	type person struct{ Name string }
	f := setUp(t)
	tchannel.RegisterJSON(f.server, "greet", func(_ context.Context, r *tchannel.JSONRequest[person]) (*tchannel.JSONResponse[string], error) {
		if r.Body.Name == "" {
			return nil, tchannel.NewJSONApplicationError(map[string]string{"type": "nameless"})
		}
		return &tchannel.JSONResponse[string]{Headers: r.Headers, Body: r.Caller + " greets " + r.Body.Name}, nil
	}, tchannel.ForService("greeter"))
	greet := func(body any) (*tchannel.JSONResponse[string], error) {
		call := tchannel.JSONCall{Service: "greeter", Endpoint: "greet", Body: body, Headers: map[string]string{"k": "v"}}
		return tchannel.CallJSON[string](t.Context(), f.client, call)
	}

	if response := must(greet(person{"Ada"})); response.Body != "client greets Ada" || response.Headers["k"] != "v" {
		t.Errorf("got %+v", response)
	}
	_, err := greet(7)
	expect(t, err, tchannel.ErrBadRequest, "cannot unmarshal number")
	_, err = greet(func() {})
	expect(t, err, tchannel.ErrBadRequest, "cannot be written as JSON")
	var application *tchannel.ApplicationError
	if _, err = greet(person{}); !errors.As(err, &application) || string(application.Body) != `{"type":"nameless"}` {
		t.Errorf("got %v", err)
	}
}

func TestAFailingHandlerEndsOnlyItsCall(t *testing.T) {
	f := setUp(t)
	f.server.RegisterFallback(func(_ context.Context, r *tchannel.Request) (*tchannel.Response, error) {
		switch r.Endpoint {
		case "busy":
			return nil, fmt.Errorf("later: %w", tchannel.ErrBusy)
		case "error":
			return nil, errors.New("no\x1b\x00luck")
		case "nil":
			return nil, (*tchannel.Error)(nil)
		case "code":
			return nil, tchannel.Code(77)
		case "relay":
			return f.client.Call(context.Background(), to("busy"))
		case "exit":
			runtime.Goexit()
		}
		panic("at the disco")
	})
	expect(t, <-start(t.Context(), f.client, to("busy")), tchannel.ErrBusy, "later: busy")
	for _, c := range [][2]string{
		{"error", `no\u{1b}`}, {"nil", "<nil>"}, {"code", "77 is no error code"}, {"exit", "exited"}, {"relay", "later: busy"}, {"panic", "at the disco"},
	} {
		expect(t, <-start(t.Context(), f.client, to(c[0])), tchannel.ErrUnexpected, c[1])
		for line := ""; !strings.Contains(line, "handler for svc::"+c[0]+" failed"); {
			line = <-f.logs
		}
	}
	must(f.client.Call(t.Context(), to("echo")))
}

func TestCancelAndDeadlineReachTheHandlerAndItsCalls(t *testing.T) {
	outer, inner := setUp(t), setUp(t)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	call := start(ctx, outer.client, to("hold"))
	parent := <-outer.held
	child := start(parent.ctx, inner.client, to("hold"))
	nested := <-inner.held
	if deadline, _ := nested.ctx.Deadline(); time.Until(deadline) > 21*time.Second {
		t.Errorf("the deadline was not inherited: %v", deadline)
	}
	cancel()
	expect(t, <-call, context.Canceled, "cancelled")
	expect(t, <-child, tchannel.ErrCancelled, "cancelled")
	<-nested.ctx.Done()
	expect(t, nested.ctx.Err(), context.Canceled, "")
	expect(t, <-start(parent.ctx, inner.client, to("echo")), tchannel.ErrCancelled, "before the call")
	must(inner.client.Call(context.WithoutCancel(parent.ctx), to("echo")))

	ctx, cancel = context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	expect(t, <-start(ctx, outer.client, to("hold")), context.DeadlineExceeded, "")
	timedOut := <-outer.held
	<-timedOut.ctx.Done()
	expect(t, timedOut.ctx.Err(), context.DeadlineExceeded, "")
}

func TestCloseDrains(t *testing.T) {
	f := setUp(t)
	f.client.Register("back", func(context.Context, *tchannel.Request) (*tchannel.Response, error) { return nil, nil })
	running := start(t.Context(), f.client, to("hold"))
	h := <-f.held
	go f.server.Close()
	var err error
	for err == nil {
		_, err = f.client.Call(t.Context(), to("echo"))
	}
	expect(t, err, tchannel.ErrDeclined, "draining")
	back := tchannel.Call{Service: "client", Endpoint: "back", Peer: h.request.Peer}
	must(f.server.Call(h.ctx, back))
	expect(t, <-start(t.Context(), f.server, back), tchannel.ErrDeclined, "closed")
	close(h.release)
	expect(t, <-running, nil, "")
	<-f.server.Done()
	expect(t, <-start(t.Context(), f.server, back), tchannel.ErrDeclined, "closed")
	_, err = f.client.Ping(t.Context(), f.server.HostPort())
	expect(t, err, tchannel.ErrNetwork, "connection refused")
}

func TestMisuseIsAnError(t *testing.T) {
	f := setUp(t)
	_, err := tchannel.NewChannel("a", &tchannel.Options{MaxInboundCalls: -1})
	expect(t, err, tchannel.ErrBadRequest, "max_inbound_calls")
	_, err = tchannel.NewChannel("a", &tchannel.Options{Checksum: "md5"})
	expect(t, err, tchannel.ErrBadRequest, "unknown checksum")
	_, err = f.server.Listen("")
	expect(t, err, tchannel.ErrBadRequest, "listens already")
	_, err = f.client.Listen("4040")
	expect(t, err, tchannel.ErrBadRequest, "expected host:port")
	expect(t, f.server.Register("x", nil), tchannel.ErrBadRequest, "nil")
	expect(t, <-start(t.Context(), f.client, to("ec\x00ho")), tchannel.ErrBadRequest, "NUL")
	expect(t, <-start(t.Context(), f.client, to("\xff")), tchannel.ErrBadRequest, "not UTF-8")
	expect(t, <-start(t.Context(), f.server, to("echo")), tchannel.ErrNoPeer, "no peer")
}
