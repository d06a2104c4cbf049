package tchannel

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
)

// HTTPTransport returns a transport for an [http.Client], which sends each request as a stream in
// the "http" scheme. It goes where target says, whatever host the URL names. tchannel-go finds its
// handler by the Endpoint; others need none.
func (c *Channel) HTTPTransport(target Call) http.RoundTripper { return transport{c, target} }

type transport struct {
	channel *Channel
	call    Call
}

func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	body := cmp.Or[io.ReadCloser](request.Body, http.NoBody)
	stream, err := t.start(request)
	if err != nil {
		body.Close()
		return nil, err
	}
	failed := make(chan error, 1)
	go func() {
		defer body.Close()
		// A write fails only once the call has ended, and then closing does nothing.
		if _, err := io.Copy(stream, body); err != nil {
			failed <- err
			stream.Close()
		} else {
			stream.CloseWrite()
		}
	}()
	head, err := stream.Response()
	if err != nil {
		if cause, ok := err.(*Error); ok && cause.Code == ErrCancelled && len(failed) > 0 {
			err = <-failed
		}
		return nil, err
	}
	status, reason, pairs := decodeHTTPResponse(head.Headers)
	header := toHeader(pairs)
	return &http.Response{
		Status: fmt.Sprintf("%d %s", status, reason), StatusCode: status, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: header, Body: readCloser{stream, stream.Close}, ContentLength: contentLength(header), Request: request,
	}, nil
}

func (t transport) start(request *http.Request) (_ *Stream, err error) {
	header := http.Header{}
	maps.Copy(header, request.Header)
	if host := cmp.Or(request.Host, request.URL.Host); host != "" {
		header.Set("Host", host)
	}
	if request.ContentLength > 0 {
		header.Set("Content-Length", strconv.FormatInt(request.ContentLength, 10))
	}
	call := t.call
	call.Scheme, call.Body = "http", nil
	call.Headers, err = encodeHTTPRequest(cmp.Or(request.Method, http.MethodGet), request.URL.RequestURI(), toPairs(header))
	if err != nil {
		return nil, ofCall(err)
	}
	return t.channel.Stream(request.Context(), call)
}

// RegisterHTTP serves all the service's requests in the "http" scheme with handler, as
// [Channel.RegisterStream] does. What it writes is sent without buffering.
func (c *Channel) RegisterHTTP(handler http.Handler, options ...RegisterOption) error {
	if handler == nil {
		return c.Register("", nil)
	}
	serve := func(ctx context.Context, raw *Request, stream *ServerStream) error {
		method, target, pairs := decodeHTTPRequest(raw.Headers)
		parsed, err := url.ParseRequestURI(cmp.Or(target, "/"))
		if err != nil {
			return errorf(ErrBadRequest, "invalid HTTP URL: %v", err)
		}
		header := toHeader(pairs)
		request := &http.Request{
			Method: method, URL: parsed, RequestURI: target, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
			Header: header, Host: cmp.Or(parsed.Host, header.Get("Host")), RemoteAddr: raw.Peer,
			Body: io.NopCloser(struct{ io.Reader }{stream}), ContentLength: contentLength(header),
		}
		header.Del("Host")
		writer := &responseWriter{stream: stream, header: http.Header{}}
		handler.ServeHTTP(writer, request.WithContext(ctx))
		writer.Flush()
		return writer.err
	}
	return c.RegisterStream("", serve, append([]RegisterOption{ForScheme("http")}, options...)...)
}

type responseWriter struct {
	stream *ServerStream
	header http.Header
	begun  bool
	err    error
}

func (w *responseWriter) Header() http.Header { return w.header }

// WriteHeader leaves out informational responses, for which the scheme has no place.
func (w *responseWriter) WriteHeader(status int) {
	if w.begun || status/100 == 1 {
		return
	}
	w.begun = true
	head, err := encodeHTTPResponse(status, http.StatusText(status), toPairs(w.header))
	if err == nil {
		err = w.stream.Respond(&Response{Headers: head})
	}
	w.err = ofCall(err)
}

func (w *responseWriter) Write(p []byte) (int, error) {
	if _, set := w.header["Content-Type"]; !set && !w.begun && len(p) > 0 {
		w.header.Set("Content-Type", http.DetectContentType(p))
	}
	if w.Flush(); w.err != nil {
		return 0, w.err
	}
	return w.stream.Write(p)
}

func (w *responseWriter) Flush() { w.WriteHeader(http.StatusOK) }

type readCloser struct {
	io.Reader
	close func() error
}

func (r readCloser) Close() error { return r.close() }

func toPairs(header http.Header) (pairs [][2]string) {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			pairs = append(pairs, [2]string{name, value})
		}
	}
	return pairs
}

func toHeader(pairs [][2]string) http.Header {
	header := http.Header{}
	for _, pair := range pairs {
		header.Add(pair[0], pair[1])
	}
	return header
}

func contentLength(header http.Header) int64 {
	if length, err := strconv.ParseUint(header.Get("Content-Length"), 10, 63); err == nil {
		return int64(length)
	}
	return -1
}
