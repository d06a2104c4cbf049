package tchannel

import (
	"crypto/tls"
	"log/slog"
	"time"
)

// Checksum is the kind of checksum that outbound calls carry.
type Checksum string

// The kinds of checksum.
const (
	ChecksumNone     Checksum = "none"
	ChecksumCRC32    Checksum = "crc32"
	ChecksumCRC32C   Checksum = "crc32c"
	ChecksumFarmhash Checksum = "farmhash"
)

// ClaimAt says when the servers of a backup request claim it from each other.
type ClaimAt string

// The moments of a claim.
const (
	// ClaimAtStart has the request mostly run once.
	ClaimAtStart ClaimAt = "start"
	// ClaimAtFinish has the faster server win.
	ClaimAtFinish ClaimAt = "finish"
)

// Options are the settings of a [Channel]. A zero field has its default.
type Options struct {
	// Peers are where calls without a Peer go: see [Channel.SetPeers].
	Peers []string
	// ClientTLS has every peer dialed with TLS, unless it says "?plain".
	ClientTLS *tls.Config
	// ServerTLS has the listener take only TLS connections.
	ServerTLS *tls.Config
	// InboundMiddleware runs around every handler, the first outermost.
	InboundMiddleware []func(next Handler) Handler
	// OutboundMiddleware runs around every call, with all of its attempts.
	OutboundMiddleware []func(next Caller) Caller
	// ClaimPeers are the networks, IP addresses and "host:port" that callers may have claims sent to.
	ClaimPeers []string
	// ClaimAt is by default [ClaimAtFinish].
	ClaimAt ClaimAt
	// Logger is by default [slog.Default].
	Logger *slog.Logger
	// ProcessName tells peers which process this is.
	ProcessName string
	// Cluster tells TTHeader peers which cluster calls come from. Default: "default".
	Cluster string
	// IDC tells them which data centre.
	IDC string
	// Checksum is by default CRC-32C.
	Checksum Checksum

	// MaxMessageBytes limits headers plus body of one message, in either direction. Default: 64 MiB.
	MaxMessageBytes int
	// MaxConnectionBufferBytes limits messages still arriving on one connection. Default: 128 MiB.
	MaxConnectionBufferBytes int
	// MaxChannelBufferBytes limits messages still arriving on all connections. Default: 1 GiB.
	MaxChannelBufferBytes int
	// MaxInboundCalls limits inbound calls in flight on one connection. Default: 10,000.
	MaxInboundCalls int
	// MaxUnsentBytes may queue on a connection before their senders wait. Default: 4 MiB.
	MaxUnsentBytes int
	// MaxUnreadBytes of streams may wait for their readers on one connection. Default: 1 MiB.
	MaxUnreadBytes int
	// MaxPoolConnections limits the connections to one peer that carry a call each. Default: 256.
	MaxPoolConnections int
	// MaxMetricSeries limits the services and endpoints that are counted apart. Default: 1,000.
	MaxMetricSeries int
	// RetryLimit limits the attempts after a call's first. A negative one allows none. Default: 4.
	RetryLimit int
	// RetryBudgetPercent limits retries and backup requests for a hundred calls to a service. A negative
	// one is 0. Default: 20.
	RetryBudgetPercent int
	// CircuitMinCalls are made in a failure domain before its circuit may open. Default: 20.
	CircuitMinCalls int

	// CallTimeout is for a call whose context has no deadline. Default: 30 s.
	CallTimeout time.Duration
	// HandshakeTimeout is for dialing and the handshake together. Default: 5 s.
	HandshakeTimeout time.Duration
	// KeepaliveInterval is the silence after which a peer is pinged. A negative one turns keepalive
	// off. Default: 30 s.
	KeepaliveInterval time.Duration
	// KeepaliveTimeout is the further silence after which the peer counts as dead. Default: 30 s.
	KeepaliveTimeout time.Duration
	// DrainTimeout is how long closing waits for running calls. Default: 30 s.
	DrainTimeout time.Duration
	// StallTimeout is how long a stream's reader may hold up a connection that other calls use.
	// Default: 30 s.
	StallTimeout time.Duration
	// PoolIdleTimeout is how long a pooled connection is kept without a call. Default: 60 s.
	PoolIdleTimeout time.Duration
	// AttemptTimeout is for an attempt of a call that may be repeated after a timeout. Default: half of
	// the call's time.
	AttemptTimeout time.Duration
	// BackupDelay is how long a backup request is held back. A negative one is none. Default: 10 ms.
	BackupDelay time.Duration
	// CircuitCooldown is how long an open circuit lets no call through. Default: 5 s.
	CircuitCooldown time.Duration
	// PeerFileInterval is how often a peer file is read. Default: 1 s.
	PeerFileInterval time.Duration
	// DNSInterval is how often a "dns+" name is resolved. Default: 10 s.
	DNSInterval time.Duration
	// AdvertiseInterval is how often an advertisement is renewed. Default: 60 s.
	AdvertiseInterval time.Duration
}

// numbers returns the numeric options that are set, by the engine's names.
func (o *Options) numbers() map[string]int64 {
	numbers := map[string]int64{
		"max_message_bytes":           int64(o.MaxMessageBytes),
		"max_connection_buffer_bytes": int64(o.MaxConnectionBufferBytes),
		"max_channel_buffer_bytes":    int64(o.MaxChannelBufferBytes),
		"max_inbound_calls":           int64(o.MaxInboundCalls),
		"max_unsent_bytes":            int64(o.MaxUnsentBytes),
		"max_unread_bytes":            int64(o.MaxUnreadBytes),
		"max_pool_connections":        int64(o.MaxPoolConnections),
		"stall_timeout":               millis(o.StallTimeout),
		"pool_idle_timeout":           millis(o.PoolIdleTimeout),
		"call_timeout":                millis(o.CallTimeout),
		"handshake_timeout":           millis(o.HandshakeTimeout),
		"keepalive_interval":          millis(o.KeepaliveInterval),
		"keepalive_timeout":           millis(o.KeepaliveTimeout),
		"drain_timeout":               millis(o.DrainTimeout),
		"max_metric_series":           int64(o.MaxMetricSeries),
		"retry_limit":                 int64(o.RetryLimit),
		"retry_budget_percent":        int64(o.RetryBudgetPercent),
		"circuit_min_calls":           int64(o.CircuitMinCalls),
		"attempt_timeout":             millis(o.AttemptTimeout),
		"backup_delay":                millis(o.BackupDelay),
		"circuit_cooldown":            millis(o.CircuitCooldown),
		"peer_file_interval":          millis(o.PeerFileInterval),
		"dns_interval":                millis(o.DNSInterval),
		"advertise_interval":          millis(o.AdvertiseInterval),
	}
	for name, value := range numbers {
		if value == 0 {
			delete(numbers, name)
		}
	}
	for _, name := range []string{"keepalive_interval", "retry_limit", "retry_budget_percent", "backup_delay"} {
		if numbers[name] < 0 {
			numbers[name] = 0
		}
	}
	return numbers
}

// millis rounds away from zero, so that only zero is zero.
func millis(d time.Duration) int64 {
	whole := d.Milliseconds()
	if rest := d % time.Millisecond; rest > 0 {
		whole++
	} else if rest < 0 {
		whole--
	}
	return whole
}

// A RegisterOption changes what a handler serves.
type RegisterOption func(*route)

// ForService makes a handler serve this service, not the channel's own.
func ForService(name string) RegisterOption { return func(r *route) { r.service = name } }

// ForScheme makes a handler of [Channel.Register] or [Channel.RegisterStream] serve this arg scheme, not "raw". It encodes
// headers and bodies itself.
func ForScheme(name string) RegisterOption { return func(r *route) { r.scheme = name } }

type route struct {
	service, scheme, endpoint string
	fallback, streamed        bool
}
