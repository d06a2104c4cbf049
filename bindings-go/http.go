package tchannel

// Adapters between net/http and the "http" scheme: a RoundTripper, and a server for an
// http.Handler.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
)

// HTTPTransport returns a transport for an [http.Client], which sends each request as a stream in
// the "http" scheme. Requests go to target, whatever host their URL names. A tchannel-go server
// finds its handler by target's Endpoint; other servers need none.
func (c *Channel) HTTPTransport(target Call) http.RoundTripper { return httpTransport{c, target} }

type httpTransport struct {
	channel *Channel
	call    Call
}

func (t httpTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	body := cmp.Or[io.ReadCloser](request.Body, http.NoBody)
	stream, err := t.start(request)
	if err != nil {
		body.Close()
		return nil, err
	}
	go func() {
		defer body.Close()
		if _, err := io.Copy(stream, checkLength(body, cmp.Or(request.ContentLength, -1))); err != nil {
			stream.abort(err)
		} else {
			stream.CloseWrite()
		}
	}()
	head, err := stream.Response()
	if err != nil {
		return nil, err
	}
	status, reason, pairs := decodeHTTPResponse(head.Headers)
	header := toHeader(pairs)
	length := contentLength(header)
	if !hasBody(request.Method, status) {
		length = -1
	}
	return &http.Response{
		Status: fmt.Sprintf("%d %s", status, reason), StatusCode: status, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: header, Body: readCloser{checkLength(stream, length), stream.Close}, ContentLength: contentLength(header), Request: request,
	}, nil
}

func (t httpTransport) start(request *http.Request) (_ *Stream, err error) {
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
		return nil, markCallOutcome(err)
	}
	return t.channel.Stream(request.Context(), call)
}

// RegisterHTTP serves all the service's requests in the "http" scheme with handler, as
// [Channel.RegisterStream] does. The handler's writes are sent without buffering.
func (c *Channel) RegisterHTTP(handler http.Handler, options ...RegisterOption) error {
	if handler == nil {
		return c.Register("", nil)
	}
	serve := func(ctx context.Context, raw *Request, stream *ServerStream) (err error) {
		method, target, pairs := decodeHTTPRequest(raw.Headers)
		parsed, err := url.ParseRequestURI(cmp.Or(target, "/"))
		if err != nil {
			return errorf(ErrBadRequest, "invalid HTTP URL: %v", err)
		}
		header := toHeader(pairs)
		request := &http.Request{
			Method: method, URL: parsed, RequestURI: target, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
			Header: header, Host: cmp.Or(parsed.Host, header.Get("Host")), RemoteAddr: raw.Peer,
			Body: io.NopCloser(checkLength(stream, contentLength(header))), ContentLength: contentLength(header),
		}
		header.Del("Host")
		writer := &responseWriter{stream: stream, header: http.Header{}, method: method}
		defer func() {
			if cause := recover(); cause == http.ErrAbortHandler {
				err = errorf(ErrUnexpected, "the handler aborted its response")
			} else if cause != nil {
				panic(cause)
			}
		}()
		// httputil.ReverseProxy aborts a truncated response only if the context names an
		// http.Server.
		handler.ServeHTTP(writer, request.WithContext(context.WithValue(ctx, http.ServerContextKey, &http.Server{})))
		if writer.Flush(); writer.err == nil && writer.left > 0 {
			return errors.New("the body is shorter than its Content-Length")
		}
		return writer.err
	}
	return c.RegisterStream("", serve, append([]RegisterOption{ForScheme("http")}, options...)...)
}

type responseWriter struct {
	stream *ServerStream
	header http.Header
	method string
	begun  bool
	// left is the bytes that Content-Length still allows, or negative for any number.
	left     int64
	discards bool
	err      error
}

func (w *responseWriter) Header() http.Header { return w.header }

// WriteHeader leaves out informational responses, for which the scheme has no place.
func (w *responseWriter) WriteHeader(status int) {
	if w.begun || status/100 == 1 {
		return
	}
	w.begun, w.left, w.discards = true, contentLength(w.header), !hasBody(w.method, status)
	if w.discards {
		w.left = -1
	}
	head, err := encodeHTTPResponse(status, http.StatusText(status), toPairs(w.header))
	if err == nil {
		err = w.stream.Respond(&Response{Headers: head})
	}
	w.err = markCallOutcome(err)
}

func (w *responseWriter) Write(p []byte) (int, error) {
	if _, set := w.header["Content-Type"]; !set && !w.begun && len(p) > 0 {
		w.header.Set("Content-Type", http.DetectContentType(p))
	}
	if w.Flush(); w.err != nil {
		return 0, w.err
	} else if w.discards {
		return len(p), nil
	} else if w.left >= 0 && int64(len(p)) > w.left {
		return 0, http.ErrContentLength
	}
	w.left -= int64(len(p))
	return w.stream.Write(p)
}

func (w *responseWriter) Flush() { w.WriteHeader(http.StatusOK) }

type readCloser struct {
	io.Reader
	close func() error
}

func (r readCloser) Close() error { return r.close() }

func hasBody(method string, status int) bool {
	return method != http.MethodHead && status != http.StatusNoContent && status != http.StatusNotModified
}

// checkLength returns a reader that fails unless body has length bytes. A negative length allows
// any.
func checkLength(body io.Reader, length int64) io.Reader { return &lengthChecker{body, length, 0} }

type lengthChecker struct {
	body         io.Reader
	length, read int64
}

func (m *lengthChecker) Read(p []byte) (int, error) {
	n, err := m.body.Read(p)
	if m.read += int64(n); m.length >= 0 && m.read > m.length {
		return 0, errors.New("the body is longer than its Content-Length")
	} else if err == io.EOF && m.read < m.length {
		return n, io.ErrUnexpectedEOF
	}
	return n, err
}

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
