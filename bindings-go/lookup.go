package tchannel

// Reads peer files and resolves names for the engine.
//
// Either may hang in a system call, and then holds a thread. The engine asks again when a lookup
// exceeds its time limit, so the process limits the lookups that run: in all, and for each name (a
// bulkhead). Closing a channel waits for none of them.

import (
	"net"
	"os"
	"slices"
	"strings"
	"sync"
)

const (
	maxLookupsPerName = 4
	maxLookups        = 256
)

// lookupName is a peer file's path or a host's name.
type lookupName struct {
	isFile bool
	name   string
}

// find returns the file's content, or the host's addresses, a line each.
func (n lookupName) find() ([]byte, error) {
	if n.isFile {
		return os.ReadFile(n.name)
	}
	addresses, err := net.LookupHost(n.name)
	return []byte(strings.Join(addresses, "\n")), err
}

// lookupLimiter counts the lookups that are running.
type lookupLimiter struct {
	mu      sync.Mutex
	running map[lookupName]int
	total   int
	// released is closed, and replaced, whenever a lookup ends.
	released chan struct{}
}

var runningLookups = newLookupLimiter()

func newLookupLimiter() *lookupLimiter {
	return &lookupLimiter{running: map[lookupName]int{}, released: make(chan struct{})}
}

// acquire waits until a lookup of name may run. It returns false if done is closed first.
func (l *lookupLimiter) acquire(name lookupName, done <-chan struct{}) bool {
	for {
		l.mu.Lock()
		allowed, released := l.total < maxLookups && l.running[name] < maxLookupsPerName, l.released
		if allowed {
			l.total++
			l.running[name]++
		}
		l.mu.Unlock()
		if allowed {
			return true
		}
		select {
		case <-released:
		case <-done:
			return false
		}
	}
}

func (l *lookupLimiter) release(name lookupName) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	if l.running[name]--; l.running[name] == 0 {
		delete(l.running, name)
	}
	close(l.released)
	l.released = make(chan struct{})
}

// lookups holds a channel's unanswered attempts for each of the engine's sources, oldest first. An
// attempt is a Go channel, which is closed once a newer attempt has answered or the engine is gone.
type lookups map[uint64][]chan struct{}

// start returns a new attempt. It returns nil if one still waits for its turn to run, because that
// one's answer will be as fresh.
func (l lookups) start(source uint64) chan struct{} {
	if len(l[source]) > maxLookupsPerName {
		return nil
	}
	attempt := make(chan struct{})
	l[source] = append(l[source], attempt)
	return attempt
}

// finish ends attempt and the older ones. A late answer counts, so it returns false only if a newer
// attempt has answered already.
func (l lookups) finish(source uint64, attempt chan struct{}) bool {
	ended := slices.Index(l[source], attempt) + 1
	for _, older := range l[source][:ended] {
		close(older)
	}
	if l[source] = l[source][ended:]; len(l[source]) == 0 {
		delete(l, source)
	}
	return ended > 0
}

func (l lookups) abandon() {
	for source, attempts := range l {
		l.finish(source, attempts[len(attempts)-1])
	}
}

func (c *Channel) onLookup(source uint64, isFile bool, name string) {
	if attempt := c.lookups.start(source); attempt != nil {
		go c.lookUp(source, attempt, lookupName{isFile, name})
	}
}

func (c *Channel) lookUp(source uint64, attempt chan struct{}, name lookupName) {
	if !runningLookups.acquire(name, attempt) {
		return
	}
	answer, err := name.find()
	runningLookups.release(name)
	c.withEngine(func(e *engine) {
		if c.lookups.finish(source, attempt) {
			e.found(source, answer, err)
		}
	})
}
