package tchannel

// testdata/policies.json holds the engine's decisions. bindings-c/tests/go_policies.rs keeps it current.

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"slices"
	"testing"
	"time"
)

type enginePolicies struct {
	AcceptBackoffMillis                          int64
	Codes, PassedOnFromHandler, PassedOnFromCall []Code
	RetryFlags                                   map[string]RetryOn
	RoutingAllSet, RoutingNoneSet                map[string]string
	Timer                                        []struct {
		Fired, Rearms bool
		Seconds       int64
	}
	Listen []struct {
		Open, Listening bool
		Code            Code
	}
}

func loadPolicies(t *testing.T) (policies enginePolicies) {
	file, err := os.Open("testdata/policies.json")
	noError(t, err)
	defer file.Close()
	decoder := json.NewDecoder(file)
	decoder.DisallowUnknownFields()
	noError(t, decoder.Decode(&policies))
	if len(policies.Codes) == 0 || len(policies.Timer) == 0 || len(policies.Listen) == 0 {
		t.Fatalf("a table is missing from %+v", policies)
	}
	return policies
}

func TestTheAcceptBackoffIsTheEngines(t *testing.T) {
	if want := loadPolicies(t).AcceptBackoffMillis; acceptBackoff.Milliseconds() != want {
		t.Errorf("got %v, want %d ms", acceptBackoff, want)
	}
}

func TestAHandlerPassesOnTheErrorsThatTheEngineWould(t *testing.T) {
	policies := loadPolicies(t)
	for fromCall, want := range map[bool][]Code{false: policies.PassedOnFromHandler, true: policies.PassedOnFromCall} {
		var got []Code
		for _, code := range policies.Codes {
			if _, sent, _ := classifyError(t.Context(), &Error{Code: code, fromCall: fromCall}); sent != 0 {
				got = append(got, sent)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("from a call: %v: got %v, want %v", fromCall, got, want)
		}
	}
}

func TestRoutingBecomesTheEnginesHeaders(t *testing.T) {
	policies := loadPolicies(t)
	flags := map[string]RetryOn{
		"never": RetryNever, "connection-error": RetryOnConnectionError,
		"timeout": RetryOnTimeout, "connection-error-and-timeout": RetryOnConnectionErrorAndTimeout,
	}
	if !maps.Equal(flags, policies.RetryFlags) {
		t.Errorf("got %v, want %v", flags, policies.RetryFlags)
	}
	allSet := Routing{RetryOn: "RetryOn", ShardKey: "ShardKey", RoutingDelegate: "RoutingDelegate", FailureDomain: "FailureDomain", Backup: true}
	for routing, want := range map[Routing]map[string]string{allSet: policies.RoutingAllSet, {RetryLimit: 1}: policies.RoutingNoneSet} {
		if got := routing.addTo(nil); !maps.Equal(got, want) {
			t.Errorf("%+v: got %v, want %v", routing, got, want)
		}
	}
}

func TestTheTimerMovesWhenTheEnginesWould(t *testing.T) {
	var timer timerState
	for i, step := range loadPolicies(t).Timer {
		if step.Fired {
			timer.fired()
		}
		if got := timer.rearm(time.Unix(step.Seconds, 0)); got != step.Rearms {
			t.Errorf("step %d: got %v", i, got)
		}
	}
}

func TestListeningIsRefusedAsTheEngineRefusesIt(t *testing.T) {
	server, err := NewChannel("svc", nil)
	noError(t, err)
	defer server.Close()
	held := make(chan struct{})
	noError(t, server.Register("hold", func(ctx context.Context, _ *Request) (*Response, error) {
		held <- struct{}{}
		<-ctx.Done()
		return nil, ctx.Err()
	}))
	address, err := server.Listen("")
	noError(t, err)

	for _, state := range loadPolicies(t).Listen {
		channel, err := NewChannel("client", nil)
		noError(t, err)
		if state.Listening {
			_, err = channel.Listen("")
			noError(t, err)
		}
		// A running call keeps the drain from ending.
		ctx, cancel := context.WithCancel(t.Context())
		go channel.Call(ctx, Call{Service: "svc", Endpoint: "hold", Peer: address})
		<-held
		if !state.Open {
			channel.startClosing()
		}
		var got Code
		if _, err = channel.Listen(""); errors.As(err, &got) != (err != nil) || got != state.Code {
			t.Errorf("%+v: got %v", state, err)
		}
		cancel()
		channel.Close()
	}
}
