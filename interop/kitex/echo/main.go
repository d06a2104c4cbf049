// Kitex in the benchmark. ../../../bench/measuring.py has the contract.
package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/cloudwego/kitex/client"
	"github.com/cloudwego/kitex/pkg/connpool"
	"github.com/cloudwego/kitex/pkg/transmeta"
	"github.com/cloudwego/kitex/server"
	"github.com/cloudwego/kitex/transport"

	"bench/load"
	"kitex/kitex_gen/echo/echo"
)

type handler struct{}

func (handler) Echo(_ context.Context, data []byte) ([]byte, error) { return data, nil }

func main() {
	multiplex := strings.HasSuffix(os.Getenv("MODE"), "multiplex")
	if os.Args[1] == "serve" {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		load.Check(err)
		options := []server.Option{server.WithListener(listener), server.WithMetaHandler(transmeta.ServerTTHeaderHandler)}
		if multiplex {
			options = append(options, server.WithMuxTransport())
		}
		fmt.Println("listening on", listener.Addr())
		load.Check(echo.NewServer(&handler{}, options...).Run())
		return
	}
	// By default only 10 idle connections are kept, and the others would be dialed again and again.
	connections := client.WithLongConnection(connpool.IdleConfig{MaxIdlePerAddress: 1000, MaxIdleGlobal: 1000, MaxIdleTimeout: time.Minute})
	if multiplex {
		connections = client.WithMuxConnection(1)
	}
	calls := echo.MustNewClient("echo", client.WithHostPorts(os.Args[2]), connections, client.WithRPCTimeout(30*time.Second),
		client.WithTransportProtocol(transport.TTHeader), client.WithMetaHandler(transmeta.ClientTTHeaderHandler))
	load.Run(func(_ context.Context, _ string, body []byte) ([]byte, error) {
		return calls.Echo(context.Background(), body)
	})
}
