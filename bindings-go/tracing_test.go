package tchannel_test

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"tchannel-rs/tchannel"
)

func TestSpansFollowTheContext(t *testing.T) {
	file := filepath.Join(t.TempDir(), "trace.jsonl")
	if err := tchannel.ConfigureTracing(tchannel.TracingOptions{File: file, FlushTimeout: time.Minute}); err != nil {
		t.Fatal(err)
	}
	defer tchannel.ConfigureTracing(tchannel.TracingOptions{})
	f := setUp(t)
	f.server.Register("inner", func(ctx context.Context, _ *tchannel.Request) (*tchannel.Response, error) {
		tchannel.SpanFromContext(ctx).Log(map[string]string{"step": "one"})
		ctx, span := tchannel.StartExitSpan(ctx, "query", "db:1", &tchannel.SpanOptions{Layer: "database"})
		defer span.End()
		span.Fail(errors.New("boom"))
		header := must(tchannel.ParseSW8(tchannel.Inject(ctx)["sw8"]))
		return &tchannel.Response{Body: []byte(header.TraceID + header.Address + tchannel.Correlation(ctx)["k"])}, nil
	})
	caller := must(tchannel.SW8{Sampled: true, TraceID: "trace", SegmentID: "segment"}.Format())
	ctx, span := tchannel.StartEntrySpan(tchannel.Extract(t.Context(), http.Header{"Sw8": {caller}}), "outer", nil)
	response := must(f.client.Call(must(tchannel.Correlate(ctx, "k", "v")), tchannel.Call{Service: "svc", Endpoint: "inner"}))
	span.Tag("tag", "\xff")
	span.End()
	if string(response.Body) != "tracedb:1v" || tchannel.TraceID(ctx) != "trace" || !tchannel.FlushTraces() {
		t.Fatalf("got %q", response.Body)
	}
	recorded := string(must(os.ReadFile(file)))
	for _, part := range []string{`"one"`, `"boom"`, `"Database"`, `"tag"`, `"parentEndpoint":"outer"`, `"parentTraceSegmentId":"segment"`} {
		if !strings.Contains(recorded, part) {
			t.Errorf("%s is not in %s", part, recorded)
		}
	}
}

func TestSW6(t *testing.T) {
	header := tchannel.SW6{Sampled: true, TraceID: "1.2.3", SegmentID: "4.5.6", InstanceID: 7, EntryInstanceID: 8, Address: "#h:1"}
	if got := must(tchannel.ParseSW6(must(header.Format()))); got != header {
		t.Errorf("got %v", got)
	}
	if _, err := tchannel.ParseSW6("1-YQ==-YQ==-0-1-1-MQ=="); err == nil || !strings.Contains(err.Error(), "the trace id") {
		t.Errorf("got %v", err)
	}
}
