// Our Go front end as a peer. ../../README.md has the contract.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"reflect"
	"strconv"
	"strings"
	"time"

	"interop/commands"
	"tchannel-rs/tchannel"
)

func serve(ctx context.Context, r *tchannel.Request) (*tchannel.Response, error) {
	switch r.Endpoint {
	case "echo":
		return &tchannel.Response{Headers: r.Headers, Body: r.Body}, nil
	case "fail":
		return nil, &tchannel.ApplicationError{Headers: r.Headers, Body: r.Body}
	case "busy":
		return nil, &tchannel.Error{Code: tchannel.ErrBusy, Message: "try later"}
	case "hang":
		return nil, commands.Hang(ctx)
	}
	panic(string(r.Body))
}

func serveJSON(_ context.Context, r *tchannel.JSONRequest[any]) (*tchannel.JSONResponse[any], error) {
	if r.Endpoint == "jfail" {
		return nil, tchannel.NewJSONApplicationError(map[string]string{"type": "error", "message": "boom"})
	}
	return &tchannel.JSONResponse[any]{Headers: r.Headers, Body: r.Body}, nil
}

var idl = commands.Must(tchannel.LoadIDL("simple.thrift", nil))

func serveThrift(_ context.Context, r *tchannel.ThriftRequest) (*tchannel.ThriftResponse, error) {
	result, thrown := []byte(`{"simpleErr": {"message": "boom"}}`), r.Endpoint == "SimpleService::Simple"
	if !thrown {
		args := commands.Must(idl.ToJSON(r.Endpoint+"_args", r.Body, tchannel.ThriftBinary))
		result = bytes.Replace(args, []byte("arg"), []byte("success"), 1)
	}
	body, err := idl.ToThrift(r.Endpoint+"_result", result, tchannel.ThriftBinary)
	return &tchannel.ThriftResponse{Headers: r.Headers, Body: body, Exception: thrown}, err
}

func callThrift(ctx context.Context, channel *tchannel.Channel, c commands.Call) commands.Result {
	call := tchannel.ThriftCall{Peer: c.Peer, Service: c.Service, ThriftService: "SimpleService", Method: c.Endpoint}
	call.Body = commands.Must(idl.ToThrift("SimpleService::"+c.Endpoint+"_args", c.Body, tchannel.ThriftBinary))
	json.Unmarshal(c.Headers, &call.Headers)
	r, err := channel.CallThrift(ctx, call)
	if err != nil {
		return failure(err)
	}
	result := commands.Must(idl.ToJSON("SimpleService::"+c.Endpoint+"_result", r.Body, tchannel.ThriftBinary))
	return commands.Result{Failed: r.Exception, Headers: commands.Must(json.Marshal(r.Headers)), Body: result}
}

func failure(err error) commands.Result {
	var application *tchannel.ApplicationError
	if errors.As(err, &application) {
		return commands.Result{Failed: true, Headers: application.Headers, Body: application.Body}
	}
	var code tchannel.Code
	errors.As(err, &code)
	return commands.Result{Code: int(code), Err: err}
}

func serveStreams(channel *tchannel.Channel) {
	channel.RegisterStream("mirror", func(_ context.Context, r *tchannel.Request, stream *tchannel.ServerStream) error {
		stream.Respond(&tchannel.Response{Headers: r.Headers})
		_, err := io.Copy(stream, stream)
		return err
	})
	channel.RegisterStream("broken", func(_ context.Context, _ *tchannel.Request, stream *tchannel.ServerStream) error {
		stream.Write([]byte{0})
		return &tchannel.Error{Code: tchannel.ErrBusy, Message: "try later"}
	})
	channel.RegisterThriftStream("SimpleService", "Mirror", func(_ context.Context, _ *tchannel.ThriftRequest, stream *tchannel.ThriftServerStream) error {
		for {
			item, err := stream.Next()
			if err == io.EOF {
				return nil
			} else if err != nil {
				return err
			}
			stream.Write(item)
		}
	})
	channel.RegisterHTTP(http.HandlerFunc(commands.Web), tchannel.ForService("web"))
}

// stream has a channel of its own, because a context's deadline would cover all of it.
func stream(ctx context.Context, timeout time.Duration, peer, endpoint string, load commands.Load) commands.Result {
	channel := commands.Must(tchannel.NewChannel("peer", &tchannel.Options{CallTimeout: timeout}))
	defer channel.Close()
	stream := commands.Must(channel.Stream(ctx, tchannel.Call{Peer: peer, Service: "peer", Endpoint: endpoint, Headers: []byte("h")}))
	go func() {
		load.Upload(stream)
		stream.CloseWrite()
	}()
	right, err := load.Download(stream)
	if err != nil {
		return failure(err)
	}
	return commands.Result{Headers: commands.Must(stream.Response()).Headers, Body: right}
}

// recode puts the fields of an item in our order.
func recode(item []byte) []byte {
	return commands.Must(idl.ToThrift("Data", commands.Must(idl.ToJSON("Data", item, tchannel.ThriftBinary)), tchannel.ThriftBinary))
}

func sendItems(ctx context.Context, channel *tchannel.Channel, peer string, count int) commands.Result {
	data := func(at int) []byte {
		return commands.Must(idl.ToThrift("Data", fmt.Appendf(nil, `{"b1": true, "s2": "item", "i3": %d}`, at), tchannel.ThriftBinary))
	}
	call := tchannel.ThriftCall{Peer: peer, Service: "peer", ThriftService: "SimpleService", Method: "Mirror"}
	stream := commands.Must(channel.StreamThrift(ctx, call))
	go func() {
		for at := range count {
			stream.Write(data(at))
		}
		stream.CloseWrite()
	}()
	for right := 0; ; {
		if item, err := stream.Next(); err == io.EOF {
			return commands.Result{Body: fmt.Append(nil, right)}
		} else if err != nil {
			return failure(err)
		} else if bytes.Equal(recode(item), data(right)) {
			right++
		}
	}
}

func options() *tchannel.Options {
	var options tchannel.Options
	for _, word := range strings.Fields(os.Getenv("PEER_OPTIONS")) {
		name, text, _ := strings.Cut(word, "=")
		value := commands.Must(strconv.ParseInt(text, 10, 64))
		if !strings.HasPrefix(name, "max_") {
			value *= int64(time.Millisecond)
		}
		reflect.ValueOf(&options).Elem().FieldByNameFunc(func(field string) bool {
			return strings.EqualFold(field, strings.ReplaceAll(name, "_", ""))
		}).SetInt(value)
	}
	return &options
}

func main() {
	channel := commands.Must(tchannel.NewChannel("peer", options()))
	defer tchannel.FlushTraces()
	serveStreams(channel)
	fleet{channel}.serve()
	for _, endpoint := range []string{"echo", "fail", "busy", "throw", "hang"} {
		channel.Register(endpoint, serve)
	}
	tchannel.RegisterJSON(channel, "jecho", serveJSON)
	tchannel.RegisterJSON(channel, "jfail", serveJSON)
	channel.RegisterThrift("SimpleService", "Call", serveThrift)
	channel.RegisterThrift("SimpleService", "Simple", serveThrift)
	channel.PublishIDL(idl)

	call := func(ctx context.Context, c commands.Call) commands.Result {
		if c.Scheme == "thrift" {
			return callThrift(ctx, channel, c)
		} else if c.Scheme == "raw" {
			r, err := channel.Call(ctx, tchannel.Call{Peer: c.Peer, Service: c.Service, Endpoint: c.Endpoint, Headers: c.Headers, Body: c.Body})
			if err != nil {
				return failure(err)
			}
			return commands.Result{Headers: r.Headers, Body: r.Body}
		}
		call := tchannel.JSONCall{Peer: c.Peer, Service: c.Service, Endpoint: c.Endpoint, Body: json.RawMessage(c.Body)}
		json.Unmarshal(c.Headers, &call.Headers)
		r, err := tchannel.CallJSON[json.RawMessage](ctx, channel, call)
		if err != nil {
			return failure(err)
		}
		return commands.Result{Headers: commands.Must(json.Marshal(r.Headers)), Body: r.Body}
	}
	ping := func(ctx context.Context, peer string) commands.Result {
		_, err := channel.Ping(ctx, peer)
		return failure(err)
	}
	fetch := func(peer string, request *http.Request) (*http.Response, commands.Result) {
		response, err := channel.HTTPTransport(tchannel.Call{Peer: peer, Service: "web", Endpoint: "http"}).RoundTrip(request)
		return response, failure(err)
	}
	items := func(ctx context.Context, peer string, count int) commands.Result {
		return sendItems(ctx, channel, peer, count)
	}
	commands.Peer{Call: call, Ping: ping, Close: channel.Shutdown, Stream: stream, Items: items, HTTP: fetch, Fleet: fleet{channel}.run}.Run(commands.Must(channel.Listen("")))
}
