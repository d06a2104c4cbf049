package tchannel

// Pacing: the engine gives out a turn's requests, and the next once all their goroutines have
// started. How long that took tells it how busy the handlers keep the threads.

import (
	"runtime"
	"sync/atomic"
	"time"
)

// slowTurn is how long handlers must have waited for threads before answers go ahead of them.
const slowTurn = time.Millisecond

var clockStart = time.Now()

// turn counts the handlers that have goroutines and have not started.
type turn struct {
	unstarted atomic.Int32
	// began is when the first of them was given out, since clockStart. It is 0 between turns.
	began atomic.Int64
}

// add counts a handler. The channel's mutex must be held.
func (t *turn) add(now time.Time) {
	if t.unstarted.Add(1); t.began.Load() == 0 {
		t.began.Store(int64(max(now.Sub(clockStart), 1)))
	}
}

func (t *turn) elapsed() time.Duration {
	return time.Since(clockStart) - time.Duration(t.began.Load())
}

// isSlow says whether handlers wait for threads, so that a goroutine that yields would wait too.
func (t *turn) isSlow() bool { return t.unstarted.Load() > 0 && t.elapsed() > slowTurn }

// handlerStarts counts the start of a handler's goroutine. The last of a turn ends it.
func (c *Channel) handlerStarts() {
	if c.turn.unstarted.Add(-1) > 0 {
		return
	}
	c.withEngine(func(e *engine) {
		if c.turn.unstarted.Load() == 0 && c.turn.began.Load() != 0 {
			e.endTurn(c.turn.elapsed())
			c.turn.began.Store(0)
		}
	})
}

// Lag is measured this often, until it has been short so many times in a row.
const (
	lagProbeInterval = 10 * time.Millisecond
	calmLagProbes    = 10
)

// watchLag starts to measure how long goroutines wait for a thread, unless that is under way. The
// engine cannot see this wait, because new goroutines and timers go ahead of the others.
func (c *Channel) watchLag() {
	if !c.watchingLag.CompareAndSwap(false, true) {
		return
	}
	go func() {
		defer c.watchingLag.Store(false)
		for calm := 0; calm < calmLagProbes; calm++ {
			began := time.Now()
			runtime.Gosched()
			if lag := time.Since(began); lag > slowTurn {
				if calm = 0; !c.withEngine(func(e *engine) { e.reportLag(lag) }) {
					return
				}
			}
			select {
			case <-time.After(lagProbeInterval):
			case <-c.done:
				return
			}
		}
	}()
}
