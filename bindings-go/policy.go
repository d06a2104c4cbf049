package tchannel

// Copies of the engine's driver policies (core/src/driver) for which libtchannel has no entry point.
// policy_test.go holds each copy to the engine's own decisions.

import (
	"maps"
	"time"
)

// acceptBackoff is the pause after a failed accept, whose usual cause is a lack of file descriptors.
const acceptBackoff = 200 * time.Millisecond

// reachesCaller says whether a handler that returns e sends e's code to its caller. Most errors of
// an outbound call would mislead that caller: "busy" says that the handler never ran.
func (e *Error) reachesCaller() bool {
	return !e.fromCall || e.Code == ErrTimeout || e.Code == ErrCancelled
}

// addTo returns headers together with the transport headers that carry r. Those in headers win.
func (r Routing) addTo(headers map[string]string) map[string]string {
	if r == (Routing{}) {
		return headers
	}
	all := map[string]string{"re": string(r.RetryOn), "sk": r.ShardKey, "rd": r.RoutingDelegate, "fd": r.FailureDomain}
	maps.DeleteFunc(all, func(_, value string) bool { return value == "" })
	if r.Backup {
		all["se"] = "2"
	}
	maps.Copy(all, headers)
	return all
}

// timerState is when the channel's timer is set to fire, or zero if it is not set.
type timerState struct{ armedFor time.Time }

// rearm says whether to set the timer to due. The timer moves only to an earlier time, since most
// deadlines are met and then forgotten. libtchannel rounds to a millisecond, so less is no change.
func (t *timerState) rearm(due time.Time) bool {
	earlier := t.armedFor.IsZero() || due.Add(time.Millisecond).Before(t.armedFor)
	if earlier {
		t.armedFor = due
	}
	return earlier
}

func (t *timerState) fired() { t.armedFor = time.Time{} }
