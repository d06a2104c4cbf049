package tchannel

// RetryOn says when a call is made again, on another peer. By default it is only if it surely did not
// run.
type RetryOn string

// The cases in which a call may be repeated.
const (
	// RetryNever is not even then.
	RetryNever RetryOn = "n"
	// RetryOnConnectionError is also if its connection was lost.
	RetryOnConnectionError RetryOn = "c"
	// RetryOnTimeout is also if an attempt took longer than AttemptTimeout.
	RetryOnTimeout RetryOn = "t"
	// RetryOnConnectionErrorAndTimeout is in both of those cases.
	RetryOnConnectionErrorAndTimeout RetryOn = "ct"
)

// Routing says which peers a call goes to, and how often. Routers heed it too.
type Routing struct {
	RetryOn RetryOn
	// RetryLimit is in place of the channel's. A negative one allows no retry.
	RetryLimit int
	// ShardKey sends all calls that have the same to one peer.
	ShardKey string
	// RoutingDelegate is another service, to whose peers the call goes.
	RoutingDelegate string
	// FailureDomain has the call refused while most others to its service with the same one fail.
	FailureDomain string
	// Backup sends the call to a second peer too, if the first has not answered after BackupDelay.
	Backup bool
}
