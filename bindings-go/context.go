package tchannel

import (
	"context"
	"sync"
	"time"
)

// handling is a request's context. It sets no timer until it is asked whether it has ended.
type handling struct {
	channel   *Channel
	id        uint64
	inherited inheritance
	// flow is set if the request is streamed.
	flow *flow
	// deadline is zero if there is none.
	deadline time.Time

	mu        sync.Mutex
	inner     context.Context
	stop      context.CancelFunc
	cancelled bool
}

type handlingKey struct{}

func (h *handling) Deadline() (time.Time, bool) { return h.deadline, !h.deadline.IsZero() }

func (h *handling) Done() <-chan struct{} { return h.context().Done() }

func (h *handling) Err() error { return h.context().Err() }

func (h *handling) Value(key any) any {
	if key == (handlingKey{}) {
		return h
	}
	return h.context().Value(key)
}

func (h *handling) context() context.Context {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.inner == nil {
		if h.cancelled || h.deadline.IsZero() {
			h.inner, h.stop = context.WithCancel(context.Background())
		} else {
			h.inner, h.stop = context.WithDeadline(context.Background(), h.deadline)
		}
		if h.cancelled {
			h.stop()
		}
	}
	return h.inner
}

func (h *handling) cancel() {
	h.mu.Lock()
	h.cancelled = true
	stop := h.stop
	h.mu.Unlock()
	if stop != nil {
		stop()
	}
}
