package tchannel

// A channel's listener, and the goroutine that accepts its connections.

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"time"
)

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
	c.withEngine(func(e *engine) {
		if refusal := checkListen(c.listener != nil); refusal != nil {
			err = refusal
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
			c.logLimited(logLine{slog.LevelWarn, "cannot accept: " + err.Error()})
			time.Sleep(acceptBackoff)
			continue
		}
		if c.serverTLS != nil {
			socket = tls.Server(socket, c.serverTLS) // The connection's reader does the handshake.
		}
		var id uint64
		c.withEngine(func(e *engine) {
			if id = e.accepted(socket.LocalAddr(), socket.RemoteAddr()); id != 0 {
				c.newConnection(id).start(socket)
			}
		})
		if id == 0 {
			socket.Close()
		}
	}
}
