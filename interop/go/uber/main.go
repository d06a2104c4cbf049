// tchannel-go as a peer. ../../README.md has the contract.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/uber/tchannel-go"
	thttp "github.com/uber/tchannel-go/http"
	tjson "github.com/uber/tchannel-go/json"
	"github.com/uber/tchannel-go/raw"
	"github.com/uber/tchannel-go/thrift"
	gen "github.com/uber/tchannel-go/thrift/gen-go/test"

	"interop/commands"
)

type object = map[string]any

type rawHandler struct{}

func (rawHandler) OnError(context.Context, error) {}

func (rawHandler) Handle(ctx context.Context, args *raw.Args) (*raw.Res, error) {
	switch args.Method {
	case "busy":
		return &raw.Res{SystemErr: tchannel.NewSystemError(tchannel.ErrCodeBusy, "try later")}, nil
	case "throw":
		return nil, errors.New("thrown")
	case "hang":
		return nil, tchannel.GetContextError(commands.Hang(ctx))
	}
	return &raw.Res{IsErr: args.Method == "fail", Arg2: args.Arg2, Arg3: args.Arg3}, nil
}

type simpleService struct{ gen.TChanSimpleService }

func (simpleService) Call(ctx thrift.Context, data *gen.Data) (*gen.Data, error) {
	ctx.SetResponseHeaders(ctx.Headers())
	return data, nil
}

func (simpleService) Simple(thrift.Context) error { return &gen.SimpleErr{Message: "boom"} }

func callThrift(ctx context.Context, channel *tchannel.Channel, c commands.Call) commands.Result {
	var headers map[string]string
	var args struct{ Arg *gen.Data }
	var data *gen.Data
	err := errors.Join(json.Unmarshal(c.Headers, &headers), json.Unmarshal(c.Body, &args))
	tctx := thrift.WithHeaders(ctx, commands.Must(headers, err))
	client := gen.NewTChanSimpleServiceClient(thrift.NewClient(channel, c.Service, &thrift.ClientOptions{HostPort: c.Peer}))
	if c.Endpoint == "Call" {
		data, err = client.Call(tctx, args.Arg)
	} else {
		err = client.Simple(tctx)
	}
	result := object{"success": data}
	thrown, failed := err.(*gen.SimpleErr)
	if failed {
		result = object{"simpleErr": thrown}
	} else if err != nil {
		return failure(err)
	}
	encodedHeaders := commands.Must(json.Marshal(tctx.ResponseHeaders()))
	return commands.Result{Failed: failed, Headers: encodedHeaders, Body: commands.Must(json.Marshal(result))}
}

func failure(err error) commands.Result {
	return commands.Result{Code: int(tchannel.GetSystemErrorCode(err)), Err: err}
}

func callJSON(ctx context.Context, channel *tchannel.Channel, c commands.Call) commands.Result {
	var headers map[string]string
	var body object
	json.Unmarshal(c.Headers, &headers)
	jctx := tjson.WithHeaders(ctx, headers)
	err := tjson.CallPeer(jctx, channel.Peers().GetOrAdd(c.Peer), c.Service, c.Endpoint, json.RawMessage(c.Body), &body)
	application, failed := err.(tjson.ErrApplication)
	if failed {
		body = application
	} else if err != nil {
		// The JSON client keeps only the text of an error frame.
		result := failure(err)
		if strings.Contains(err.Error(), tchannel.ErrCodeBadRequest.String()) {
			result.Code = int(tchannel.ErrCodeBadRequest)
		}
		return result
	}
	encodedHeaders := commands.Must(json.Marshal(jctx.ResponseHeaders()))
	return commands.Result{Failed: failed, Headers: encodedHeaders, Body: commands.Must(json.Marshal(body))}
}

// flushing sends each write at once.
type flushing struct{ tchannel.ArgWriter }

func (w flushing) Write(p []byte) (int, error) {
	n, err := w.ArgWriter.Write(p)
	return n, errors.Join(err, w.Flush())
}

func serveStreams(channel *tchannel.Channel) {
	serve := func(_ context.Context, call *tchannel.InboundCall) {
		var headers []byte
		tchannel.NewArgReader(call.Arg2Reader()).Read(&headers)
		request := commands.Must(call.Arg3Reader())
		tchannel.NewArgWriter(call.Response().Arg2Writer()).Write(headers)
		response := flushing{commands.Must(call.Response().Arg3Writer())}
		if call.MethodString() == "broken" {
			response.Write([]byte{0})
			call.Response().SendSystemError(tchannel.NewSystemError(tchannel.ErrCodeBusy, "try later"))
		} else if _, err := io.Copy(response, request); err == nil {
			response.Close()
		}
	}
	channel.Register(tchannel.HandlerFunc(serve), "mirror")
	channel.Register(tchannel.HandlerFunc(serve), "broken")
	channel.GetSubChannel("web").SetHandler(tchannel.HandlerFunc(func(_ context.Context, call *tchannel.InboundCall) {
		writer, finish := thttp.ResponseWriter(call.Response())
		commands.Web(writer, commands.Must(thttp.ReadRequest(call)))
		finish()
	}))
}

func sendStream(call *tchannel.OutboundCall, load commands.Load) commands.Result {
	tchannel.NewArgWriter(call.Arg2Writer()).Write([]byte("h"))
	request := flushing{commands.Must(call.Arg3Writer())}
	go func() {
		if load.Upload(request) == nil {
			request.Close()
		}
	}()
	var headers []byte
	if err := tchannel.NewArgReader(call.Response().Arg2Reader()).Read(&headers); err != nil {
		return failure(err)
	}
	right, err := load.Download(commands.Must(call.Response().Arg3Reader()))
	if err != nil {
		return failure(err)
	}
	return commands.Result{Headers: headers, Body: right}
}

func main() {
	channel := commands.Must(tchannel.NewChannel("peer", &tchannel.ChannelOptions{
		DefaultConnectionOptions: tchannel.ConnectionOptions{PropagateCancel: true, SendCancelOnContextCanceled: true},
	}))
	for _, endpoint := range []string{"echo", "fail", "busy", "throw", "hang"} {
		channel.Register(raw.Wrap(rawHandler{}), endpoint)
	}
	thrift.NewServer(channel).Register(gen.NewTChanSimpleServiceServer(simpleService{}))
	serveStreams(channel)
	handlers := tjson.Handlers{
		"jecho": func(ctx tjson.Context, body object) (object, error) {
			ctx.SetResponseHeaders(ctx.Headers())
			return body, nil
		},
		"jfail": func(tjson.Context, object) (object, error) { return nil, errors.New("boom") },
	}
	err := errors.Join(tjson.Register(channel, handlers, rawHandler{}.OnError), channel.ListenAndServe("127.0.0.1:0"))

	call := func(ctx context.Context, c commands.Call) commands.Result {
		if c.Scheme == "thrift" {
			return callThrift(ctx, channel, c)
		} else if c.Scheme == "json" {
			return callJSON(ctx, channel, c)
		}
		headers, body, response, err := raw.Call(ctx, channel, c.Peer, c.Service, c.Endpoint, c.Headers, c.Body)
		if err != nil {
			return failure(err)
		}
		return commands.Result{Failed: response.ApplicationError(), Headers: headers, Body: body}
	}
	ping := func(ctx context.Context, peer string) commands.Result { return failure(channel.Ping(ctx, peer)) }
	stream := func(ctx context.Context, timeout time.Duration, peer, endpoint string, load commands.Load) commands.Result {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		return sendStream(commands.Must(channel.BeginCall(ctx, peer, "peer", endpoint, &tchannel.CallOptions{Format: tchannel.Raw})), load)
	}
	fetch := func(peer string, request *http.Request) (*http.Response, commands.Result) {
		call := commands.Must(channel.BeginCall(request.Context(), peer, "web", "http", &tchannel.CallOptions{Format: tchannel.HTTP}))
		if err := thttp.WriteRequest(call, request); err != nil {
			return nil, failure(err)
		}
		response, err := thttp.ReadResponse(call.Response())
		return response, failure(err)
	}
	commands.Peer{Call: call, Ping: ping, Stream: stream, HTTP: fetch}.Run(commands.Must(channel.PeerInfo().HostPort, err))
}
