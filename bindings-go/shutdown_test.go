package tchannel_test

// Time limits that the Go driver keeps itself. interop/test_shutdown.py has the drain.

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"testing"
	"time"

	"tchannel-rs/tchannel"
)

func TestASilentTLSClientGetsOnlyTheHandshakeTimeout(t *testing.T) {
	server := must(tchannel.NewChannel("svc", &tchannel.Options{
		ServerTLS:        &tls.Config{},
		HandshakeTimeout: 50 * time.Millisecond,
		FirstByteTimeout: time.Hour,
		Logger:           slog.New(slog.DiscardHandler),
	}))
	defer server.Close()
	silent := must(net.Dial("tcp", must(server.Listen(""))))
	defer silent.Close()
	silent.SetReadDeadline(time.Now().Add(time.Minute))
	if _, err := io.ReadAll(silent); err != nil {
		t.Fatal(err)
	}
}

func TestACancelledShutdownEndsTheDelay(t *testing.T) {
	server := must(tchannel.NewChannel("svc", &tchannel.Options{ShutdownDelay: time.Hour}))
	address := must(server.Listen(""))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := server.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Fatalf("Shutdown returned %v", err)
	}
	if link, err := net.Dial("tcp", address); err == nil {
		link.Close()
		t.Fatal("the channel still listens")
	}
}
