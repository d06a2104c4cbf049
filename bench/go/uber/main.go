// tchannel-go. ../../measuring.py has the contract.
package main

import (
	"context"
	"fmt"
	"os"

	"github.com/uber/tchannel-go"
	"github.com/uber/tchannel-go/raw"

	"bench/load"
)

type echo struct{}

func (echo) OnError(_ context.Context, err error) { load.Check(err) }

func (echo) Handle(_ context.Context, args *raw.Args) (*raw.Res, error) {
	return &raw.Res{Arg2: args.Arg2, Arg3: args.Arg3}, nil
}

func main() {
	options := tchannel.ConnectionOptions{ChecksumType: tchannel.ChecksumTypeCrc32C, FramePool: tchannel.NewSyncFramePool()}
	channel, err := tchannel.NewChannel("echo", &tchannel.ChannelOptions{DefaultConnectionOptions: options})
	load.Check(err)
	if os.Args[1] == "serve" {
		channel.Register(raw.Wrap(echo{}), "echo")
		load.Check(channel.ListenAndServe("127.0.0.1:0"))
		fmt.Println("listening on", channel.PeerInfo().HostPort)
		<-channel.ClosedChan()
		return
	}
	load.Run(func(ctx context.Context, peer string, body []byte) ([]byte, error) {
		_, answer, _, err := raw.Call(ctx, channel, peer, "echo", "echo", nil, body)
		return answer, err
	})
}
