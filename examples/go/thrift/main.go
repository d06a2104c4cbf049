// A Thrift service and its client, with the code that Apache Thrift's compiler generates.
package main

//go:generate thrift -out . --gen go:skip_remote ../../greeter.thrift
//go:generate gofmt -w greeter

import (
	"context"
	"fmt"
	"log"

	"github.com/apache/thrift/lib/go/thrift"

	"examples/thrift/greeter"
	"tchannel-rs/tchannel"
)

// client lets any generated client call through a channel.
type client struct {
	channel *tchannel.Channel
	to      tchannel.ThriftCall
}

func (c client) Call(ctx context.Context, method string, args, result thrift.TStruct) (meta thrift.ResponseMeta, err error) {
	call := c.to
	call.Method = method
	if call.Body, err = thrift.NewTSerializer().Write(ctx, args); err != nil {
		return meta, err
	}
	response, err := c.channel.CallThrift(ctx, call)
	if err != nil || result == nil {
		return meta, err
	}
	return thrift.ResponseMeta{Headers: response.Headers}, thrift.NewTDeserializer().Read(ctx, result, response.Body)
}

func greet(ctx context.Context, request *tchannel.ThriftRequest) (*tchannel.ThriftResponse, error) {
	var args greeter.GreeterGreetArgs
	if err := thrift.NewTDeserializer().Read(ctx, &args, request.Body); err != nil {
		return nil, &tchannel.Error{Code: tchannel.ErrBadRequest, Message: err.Error()}
	}
	result := greeter.GreeterGreetResult{Success: thrift.StringPtr("Hello, " + args.Name + "!")}
	if args.Name == "" {
		result = greeter.GreeterGreetResult{Nameless: &greeter.Nameless{Message: "who are you?"}}
	}
	body, err := thrift.NewTSerializer().Write(ctx, &result)
	return &tchannel.ThriftResponse{Body: body, Exception: result.Nameless != nil}, err
}

func main() {
	channel, err := tchannel.NewChannel("greeter", nil)
	check(err)
	defer channel.Close()
	check(channel.RegisterThrift("Greeter", "greet", greet))
	address, err := channel.Listen("127.0.0.1:0")
	check(err)

	to := tchannel.ThriftCall{Service: "greeter", ThriftService: "Greeter", Peer: address}
	greeting, err := greeter.NewGreeterClient(client{channel, to}).Greet(context.Background(), "Ada")
	check(err)
	fmt.Println(greeting)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
