package tchannel

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// backlog holds the calls and answers of a busy channel until its next turn. One goroutine then hands
// them all to the engine, where many would queue for its mutex.
type backlog struct {
	// busy says that several calls or requests were running, before or after the last turn.
	busy atomic.Bool
	wake chan struct{}

	mu      sync.Mutex
	actions []func(*engine)
	closed  bool
	// spare is guarded by the channel's mutex.
	spare []func(*engine)
}

// soon is with, but need not wait for action to have run. If the channel has closed, that gets no engine.
func (c *Channel) soon(action func(*engine)) {
	b := &c.backlog
	if !b.busy.Load() {
		if !c.with(action) {
			action(nil)
		}
		return
	}
	b.mu.Lock()
	closed, first := b.closed, len(b.actions) == 0
	if !closed {
		b.actions = append(b.actions, action)
	}
	b.mu.Unlock()
	if closed {
		action(nil)
	} else if first {
		nudge(b.wake)
	}
}

func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (c *Channel) pump() {
	for {
		select {
		case <-c.backlog.wake:
			// Goroutines that are ready to run get their calls and answers into this turn.
			runtime.Gosched()
			c.with(func(*engine) {})
		case <-c.done:
			return
		}
	}
}

// run takes no engine if the channel has closed.
func (b *backlog) run(e *engine) {
	b.mu.Lock()
	actions := b.actions
	b.actions, b.closed = b.spare, e == nil
	b.mu.Unlock()
	for _, action := range actions {
		action(e)
	}
	clear(actions)
	b.spare = actions[:0]
}

// with is one turn: it runs the backlog and action on the engine, and then acts on what follows. It
// returns false, and does nothing, if the channel has closed.
func (c *Channel) with(action func(*engine)) bool {
	c.mu.Lock()
	e := c.engine
	if e == nil {
		c.mu.Unlock()
		return false
	}
	before := c.load()
	c.backlog.run(e)
	action(e)
	c.polled = time.Now()
	wait := e.poll(c)
	for c.startWrites(e) {
		wait = e.poll(c)
	}
	c.backlog.busy.Store(max(before, c.load()) > 1)
	if c.drained {
		c.timer.Stop()
		c.lookups.abandon()
		c.backlog.run(nil)
		c.lastCounters = e.counters()
		e.free()
		c.engine = nil
		close(c.done)
	} else if wait >= 0 && c.timerState.rearm(c.polled.Add(wait)) {
		c.timer.Reset(wait)
	}
	logs := c.logs
	c.logs = nil
	c.mu.Unlock()
	for _, line := range logs {
		c.log(line)
	}
	return true
}

func (c *Channel) load() int { return len(c.calls) + len(c.requests) }

// startWrites wakes the writers that have output. For a lone one, it saves the wake-up by writing what
// the socket takes at once. It returns true if that may have caused events.
func (c *Channel) startWrites(e *engine) (wrote bool) {
	for _, conn := range c.unwritten {
		tried := len(c.unwritten) == 1 && len(c.flows) == 0 && conn.raw != nil
		if !tried || !conn.writeAtOnce(e) {
			nudge(conn.wake)
		}
		wrote = wrote || tried
	}
	clear(c.unwritten)
	c.unwritten = c.unwritten[:0]
	return wrote
}
