package tchannel

// Reads a socket so that a connection holds a large buffer only while data is waiting.

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
)

const (
	smallReadBuffer = 4 << 10
	largeReadBuffer = 256 << 10
	// tlsReadBuffer holds one record, which is the most that a read returns.
	tlsReadBuffer = 16 << 10
)

var largeReadBuffers = sync.Pool{New: func() any { return new([largeReadBuffer]byte) }}

type socketReader struct {
	socket net.Conn
	// raw is nil for TLS.
	raw syscall.RawConn
	own []byte
	// wantsLarge says that the last read filled own, or would have.
	wantsLarge bool

	// The borrowed buffer, and the outcome of the last read into it.
	large *[largeReadBuffer]byte
	count int
	err   error
	// attempt is tryLarge, bound once so that a read allocates nothing.
	attempt func(descriptor uintptr) bool
}

func newSocketReader(socket net.Conn, raw syscall.RawConn) *socketReader {
	size := smallReadBuffer
	if raw == nil {
		size = tlsReadBuffer
	}
	r := &socketReader{socket: socket, raw: raw, own: make([]byte, size)}
	r.attempt = r.tryLarge
	return r
}

// read waits for data, which is valid until release.
func (r *socketReader) read() ([]byte, error) {
	if !r.wantsLarge {
		count, err := r.socket.Read(r.own)
		if r.wantsLarge = count == len(r.own) && r.raw != nil; !r.wantsLarge || err != nil {
			return r.own[:count], err
		}
		// The rest of a long write joins its start, so that a request is seen with its cancel frame.
		r.large = largeReadBuffers.Get().(*[largeReadBuffer]byte)
		copy(r.large[:], r.own)
		more := 0
		_ = r.raw.Read(func(descriptor uintptr) bool {
			more, r.err = syscall.Read(int(descriptor), r.large[count:])
			return true
		})
		if r.err != nil && r.err != syscall.EAGAIN && r.err != syscall.EINTR {
			err = os.NewSyscallError("read", r.err)
		}
		return r.large[:count+max(more, 0)], err
	}
	if err := r.raw.Read(r.attempt); err != nil {
		return nil, err
	} else if r.err != nil {
		return nil, os.NewSyscallError("read", r.err)
	} else if r.count == 0 {
		return nil, io.EOF
	}
	r.wantsLarge = r.count >= len(r.own)/4
	return r.large[:r.count], nil
}

// tryLarge reads without blocking. It returns false, and keeps no buffer, if there is nothing yet.
func (r *socketReader) tryLarge(descriptor uintptr) bool {
	r.large = largeReadBuffers.Get().(*[largeReadBuffer]byte)
	for r.err = syscall.EINTR; r.err == syscall.EINTR; {
		r.count, r.err = syscall.Read(int(descriptor), r.large[:])
	}
	if r.err == syscall.EAGAIN {
		r.release()
	}
	return r.large != nil
}

func (r *socketReader) release() {
	if r.large != nil {
		largeReadBuffers.Put(r.large)
		r.large = nil
	}
}
