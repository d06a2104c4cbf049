// tchannel-go's relay. ../../router.py has the contract.
package main

import (
	"fmt"
	"os"

	"github.com/uber/tchannel-go"
	"github.com/uber/tchannel-go/relay"

	"bench/load"
)

// host sends every call to one peer, and keeps no statistics.
type host struct{ peer *tchannel.Peer }

func (h *host) SetChannel(channel *tchannel.Channel) { h.peer = channel.Peers().GetOrAdd(os.Args[1]) }

func (h *host) Start(relay.CallFrame, *relay.Conn) (tchannel.RelayCall, error) { return h, nil }

func (h *host) Destination() (*tchannel.Peer, bool) { return h.peer, true }
func (*host) SentBytes(uint16)                      {}
func (*host) ReceivedBytes(uint16)                  {}
func (*host) CallResponse(relay.RespFrame)          {}
func (*host) Succeeded()                            {}
func (*host) Failed(string)                         {}
func (*host) End()                                  {}

func main() {
	options := tchannel.ConnectionOptions{FramePool: tchannel.NewSyncFramePool()}
	channel, err := tchannel.NewChannel("relay", &tchannel.ChannelOptions{RelayHost: &host{}, DefaultConnectionOptions: options})
	load.Check(err)
	load.Check(channel.ListenAndServe("127.0.0.1:0"))
	fmt.Println("listening on", channel.PeerInfo().HostPort)
	<-channel.ClosedChan()
}
