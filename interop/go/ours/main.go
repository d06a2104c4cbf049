// Our Go front end as a peer. ../../README.md has the contract.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"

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

func main() {
	channel := commands.Must(tchannel.NewChannel("peer", nil))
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
	commands.Run(commands.Must(channel.Listen("")), call, ping)
}
