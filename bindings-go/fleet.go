package tchannel

// #include <stdlib.h>
// #include <tchannel.h>
import "C"

import (
	"context"
	"encoding/json"
	"math"
	"time"
	"unsafe"
)

// SetPeers replaces the peers of service; with "", those of every service that has none of its own.
// Each is a peer, "file://PATH" or "dns+PEER".
func (c *Channel) SetPeers(service string, peers ...string) error {
	err := c.closedError()
	c.with(func(e *engine) {
		err = withTexts(peers, func(list **C.char, count C.size_t) C.tchannel_status_t {
			return C.tchannel_engine_set_peers(e.c, optionalText(service), list, count)
		})
	})
	return err
}

// Advertise has routers send this listener the calls to service, or with "" to the channel's own,
// until it closes. It waits for the first answer, and goes on trying after an error.
//
// routers become the channel's peers if it has none; without any, its peers are the routers.
func (c *Channel) Advertise(ctx context.Context, service string, routers ...string) error {
	_, err := c.askRouter(ctx, routers, func(e *engine, list **C.char, count C.size_t, timeout C.int32_t, id *C.uint64_t) C.tchannel_status_t {
		return C.tchannel_engine_advertise(e.c, optionalText(service), list, count, timeout, id)
	})
	return err
}

// Unadvertise undoes [Channel.Advertise], as closing does too.
func (c *Channel) Unadvertise(ctx context.Context, service string) error {
	_, err := c.askRouter(ctx, nil, func(e *engine, _ **C.char, _ C.size_t, timeout C.int32_t, id *C.uint64_t) C.tchannel_status_t {
		return C.tchannel_engine_unadvertise(e.c, optionalText(service), timeout, id)
	})
	return err
}

// Discover asks a router for the "host:port" of each TChannel peer of service.
func (c *Channel) Discover(ctx context.Context, service string) (peers []string, err error) {
	found, err := c.askRouter(ctx, nil, func(e *engine, _ **C.char, _ C.size_t, timeout C.int32_t, id *C.uint64_t) C.tchannel_status_t {
		return C.tchannel_engine_discover(e.c, cText(service), timeout, id)
	})
	if err == nil {
		err = json.Unmarshal(found.Body, &peers)
	}
	return peers, err
}

func (c *Channel) askRouter(ctx context.Context, routers []string, start func(*engine, **C.char, C.size_t, C.int32_t, *C.uint64_t) C.tchannel_status_t) (*Response, error) {
	return c.await(ctx, func(e *engine, timeout int64) (uint64, error) {
		var id C.uint64_t
		err := withTexts(routers, func(list **C.char, count C.size_t) C.tchannel_status_t {
			return start(e, list, count, C.int32_t(min(timeout, math.MaxInt32)), &id)
		})
		return uint64(id), err
	})
}

// EndpointStats is what the calls to one endpoint have come to, since the channel was made.
type EndpointStats struct {
	// Direction is "inbound" or "outbound".
	Direction string
	// Service and Endpoint are "(other)" for names that are not counted apart.
	Service, Endpoint string
	// Calls have ended, however many attempts each took.
	Calls uint64
	// Errors counts those that failed, by the name of their code or as "application".
	Errors           map[string]uint64
	Retries, Backups uint64
	// P50 and P99 are rounded up by a quarter at most.
	Mean, P50, P99, Max time.Duration
}

// Stats returns counters and latency for each service and endpoint that has had a call.
func (c *Channel) Stats() []EndpointStats {
	var rows []struct {
		EndpointStats
		Mean, P50, P99, Max float64
	}
	_ = json.Unmarshal(c.counters().stats, &rows) // The engine wrote it.
	duration := func(millis float64) time.Duration { return time.Duration(millis * float64(time.Millisecond)) }
	all := make([]EndpointStats, len(rows))
	for i, row := range rows {
		all[i] = row.EndpointStats
		all[i].Mean, all[i].P50, all[i].P99, all[i].Max = duration(row.Mean), duration(row.P50), duration(row.P99), duration(row.Max)
	}
	return all
}

// Metrics returns the same in Prometheus's text format.
func (c *Channel) Metrics() string { return string(c.counters().metrics) }

type counters struct{ stats, metrics []byte }

func (c *Channel) counters() counters {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.engine == nil {
		return c.lastCounters
	}
	return c.engine.counters()
}

func (e *engine) counters() (all counters) {
	all.stats, _ = made(func(text **C.tchannel_buffer_t) C.tchannel_status_t { return C.tchannel_engine_stats(e.c, text) })
	all.metrics, _ = made(func(text **C.tchannel_buffer_t) C.tchannel_status_t { return C.tchannel_engine_metrics(e.c, text) })
	return all
}

func optionalText(text string) *C.char {
	if text == "" {
		return nil
	}
	return cText(text)
}

// withTexts gives action an array of C's own strings: C may be given no Go pointer to others.
func withTexts(texts []string, action func(**C.char, C.size_t) C.tchannel_status_t) error {
	list := make([]*C.char, len(texts))
	for i, text := range texts {
		list[i] = C.CString(C.GoString(cText(text)))
		defer C.free(unsafe.Pointer(list[i]))
	}
	return check(func() C.tchannel_status_t { return action(unsafe.SliceData(list), C.size_t(len(list))) })
}
