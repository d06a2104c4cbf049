package tchannel

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

func TestRunningLookupsAreLimitedForEachNameAndInAll(t *testing.T) {
	limiter, hung, impatient := newLookupLimiter(), lookupName{name: "hung"}, make(chan struct{})
	close(impatient)
	admitted := func(name func(int) lookupName) (count int) {
		for i := range 2 * maxLookups {
			if limiter.acquire(name(i), impatient) {
				count++
			}
		}
		return count
	}
	if count := admitted(func(int) lookupName { return hung }); count != maxLookupsPerName {
		t.Errorf("%d lookups of one name run", count)
	}
	if count := admitted(func(i int) lookupName { return lookupName{name: fmt.Sprint(i)} }); count != maxLookups-maxLookupsPerName {
		t.Errorf("%d lookups of other names run", count)
	}
	go limiter.release(hung)
	if !limiter.acquire(hung, nil) {
		t.Error("a lookup that ended made no room")
	}
}

func TestALateAnswerCountsUnlessANewerOneCameFirst(t *testing.T) {
	pending := lookups{}
	other, first, second, third := pending.start(1), pending.start(2), pending.start(2), pending.start(2)
	got := [...]bool{pending.finish(2, first), pending.finish(2, third), pending.finish(2, second), pending.finish(1, other)}
	if got != [...]bool{true, true, false, true} || !isClosed(second) || len(pending) != 0 {
		t.Errorf("got %v, and %v is left", got, pending)
	}
}

func TestTheAttemptsForASourceThatHangsAreBounded(t *testing.T) {
	pending := lookups{}
	first := pending.start(1)
	for range 100 {
		pending.start(1)
	}
	if count := len(pending[1]); count != maxLookupsPerName+1 {
		t.Errorf("%d attempts", count)
	}
	if pending.abandon(); !isClosed(first) || len(pending) != 0 {
		t.Errorf("%v is left", pending)
	}
}

// A named pipe stands in for a file system that hangs: reading lasts while the writer stays open.
func TestAPeerFileThatHangsBlocksNoOtherLookupNorClosing(t *testing.T) {
	hung, good := filepath.Join(t.TempDir(), "hung"), filepath.Join(t.TempDir(), "good")
	noError(t, syscall.Mkfifo(hung, 0o600))
	channel, err := NewChannel("svc", nil)
	noError(t, err)
	noError(t, channel.SetPeers("hung", "file://"+hung))
	writer, err := os.OpenFile(hung, os.O_WRONLY, 0)
	noError(t, err)
	defer writer.Close()

	noError(t, channel.Register("empty", func(context.Context, *Request) (*Response, error) { return nil, nil }))
	address, err := channel.Listen("")
	noError(t, err)
	noError(t, os.WriteFile(good, fmt.Appendf(nil, "[%q]", address), 0o600))
	noError(t, channel.SetPeers("svc", "file://"+good))
	_, err = channel.Call(t.Context(), Call{Service: "svc", Endpoint: "empty"})
	noError(t, err)
	noError(t, channel.Close())
	// Without a reader this would fail, so the lookup has outlived its channel.
	_, err = writer.WriteString("[]")
	noError(t, err)
}
