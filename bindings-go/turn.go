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
	// took is how long after that the last of them started.
	took atomic.Int64
	// awaited says that requests may be waiting for the turn's end. Otherwise the end is reported
	// whenever the engine is next used.
	awaited atomic.Bool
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
	t := &c.turn
	if t.unstarted.Load() == 1 {
		t.took.Store(int64(t.elapsed()))
	}
	if t.unstarted.Add(-1) == 0 && t.awaited.Load() {
		c.withEngine(func(*engine) {})
	}
}

// report ends the turn if all its handlers have started. The channel's mutex must be held.
func (t *turn) report(e *engine) {
	if t.began.Load() != 0 && t.unstarted.Load() == 0 {
		e.endTurn(time.Duration(t.took.Swap(0)))
		t.began.Store(0)
	}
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
