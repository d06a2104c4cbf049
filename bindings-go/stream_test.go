package tchannel_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"tchannel-rs/tchannel"
)

// serveEndless returns how each handler's writing ended.
func serveEndless(f *fixture) chan error {
	ended := make(chan error, 1)
	f.server.RegisterStream("endless", func(ctx context.Context, _ *tchannel.Request, s *tchannel.ServerStream) error {
		for {
			if _, err := s.Write(make([]byte, 10_000)); err != nil {
				<-ctx.Done()
				ended <- err
				return err
			}
		}
	})
	return ended
}

func TestAStreamIsAReaderAndAWriter(t *testing.T) {
	f := setUp(t)
	f.server.RegisterStream("mirror", func(ctx context.Context, _ *tchannel.Request, s *tchannel.ServerStream) error {
		if _, ok := ctx.Deadline(); ok {
			t.Error("the handler of a stream has a deadline")
		}
		_, err := io.Copy(s, s)
		return err
	})
	text := []byte(strings.Repeat("0123456789", 70_000))
	stream := must(f.client.Stream(t.Context(), tchannel.Call{Service: "svc", Endpoint: "mirror", Body: text[:5]}))
	go func() {
		stream.Write(text[5:])
		stream.CloseWrite()
	}()
	if err := iotest.TestReader(stream, text); err != nil {
		t.Fatal(err)
	}
	if _, err := stream.Write(text); err != io.ErrClosedPipe {
		t.Errorf("writing after the end gave %v", err)
	}
}

func TestGivingUpAStreamEndsItsHandler(t *testing.T) {
	f := setUp(t)
	ended := serveEndless(f)
	for _, how := range []string{"close", "cancel", "deadline"} {
		ctx, cancel := context.WithTimeout(t.Context(), map[bool]time.Duration{true: time.Second, false: time.Minute}[how == "deadline"])
		defer cancel()
		stream := must(f.client.Stream(ctx, tchannel.Call{Service: "svc", Endpoint: "endless"}))
		must(stream.Response())
		want := context.Canceled
		switch how {
		case "close":
			stream.Close()
		case "cancel":
			cancel()
		default:
			want = context.DeadlineExceeded
		}
		if err := <-ended; err == nil {
			t.Errorf("%s: the handler saw no error", how)
		}
		if _, err := io.ReadAll(stream); !errors.Is(err, want) {
			t.Errorf("%s: reading gave %v", how, err)
		}
	}
}

func TestAnEarlyAnswerStopsTheWriter(t *testing.T) {
	f := setUp(t)
	f.server.RegisterThriftStream("KeyValue", "scan", func(_ context.Context, r *tchannel.ThriftRequest, s *tchannel.ThriftServerStream) error {
		return s.Respond(&tchannel.ThriftResponse{Headers: r.Headers, Body: []byte("thrown"), Exception: true})
	})
	call := tchannel.ThriftCall{Service: "svc", ThriftService: "KeyValue", Method: "scan", Headers: map[string]string{"k": "v"}}
	stream := must(f.client.StreamThrift(t.Context(), call))
	var err error
	for err == nil {
		_, err = stream.Write(make([]byte, 1000))
	}
	var application *tchannel.ApplicationError
	if r := must(stream.Response()); !errors.As(err, &application) || !r.Exception || string(r.Body) != "thrown" || r.Headers["k"] != "v" {
		t.Errorf("got %v and %+v", err, r)
	}
}

func TestHTTPThroughTheStandardClientAndMux(t *testing.T) {
	f := setUp(t)
	mux := http.NewServeMux()
	mux.Handle("/old", http.RedirectHandler("/items/a%20b?q=1", http.StatusTemporaryRedirect))
	mux.HandleFunc("POST shop/items/{name}", func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Set-Cookie"] = r.Header["X-A"]
		fmt.Fprint(w, r.PathValue("name"), r.URL.Query(), r.ContentLength, string(must(io.ReadAll(r.Body))))
	})
	mux.HandleFunc("/read", func(_ http.ResponseWriter, r *http.Request) { io.ReadAll(r.Body) })
	f.server.RegisterHTTP(mux)
	client := http.Client{Transport: f.client.HTTPTransport(tchannel.Call{Service: "svc"})}

	request := must(http.NewRequest("POST", "http://shop/old", strings.NewReader("body")))
	request.Header["X-A"] = []string{"b=1", "a=2"}
	response := must(client.Do(request))
	if body := string(must(io.ReadAll(response.Body))); body != "a bmap[q:[1]] 4body" || response.Status != "200 OK" ||
		!slices.Equal(response.Header["Set-Cookie"], request.Header["X-A"]) {
		t.Errorf("got %q in %+v", body, response)
	}
	if response := must(client.Get("http://shop/other")); response.StatusCode != http.StatusNotFound {
		t.Errorf("got %+v", response)
	}
	if _, err := client.Post("http://shop/read", "", iotest.ErrReader(io.ErrNoProgress)); !errors.Is(err, io.ErrNoProgress) {
		t.Errorf("a body that failed gave %v", err)
	}
	request.Header.Set("X-A", "a\r\nb: c")
	if _, err := client.Do(request); !errors.Is(err, tchannel.ErrBadRequest) {
		t.Errorf("a line break gave %v", err)
	}
}

func TestAnHTTPBodyHasItsContentLength(t *testing.T) {
	f := setUp(t)
	f.server.RegisterHTTP(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "10")
		w.Write([]byte("short"))
		if w.(http.Flusher).Flush(); r.URL.Path == "/abort" {
			panic(http.ErrAbortHandler)
		}
	}))
	fetch := func(method, path string) ([]byte, error) {
		response, err := f.client.HTTPTransport(tchannel.Call{Service: "svc"}).RoundTrip(must(http.NewRequest(method, path, nil)))
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		return io.ReadAll(response.Body)
	}
	for _, path := range []string{"/", "/abort"} {
		if body, err := fetch("GET", path); err == nil {
			t.Errorf("%s: %q passed for a whole body", path, body)
		}
	}
	if body, err := fetch("HEAD", "/"); err != nil || len(body) > 0 {
		t.Errorf("HEAD gave %q and %v", body, err)
	}
}
