// tchannel-go with its own Hyperbahn client. ../../README.md has the contract.
package main

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/uber/tchannel-go"
	"github.com/uber/tchannel-go/hyperbahn"
	"github.com/uber/tchannel-go/json"

	"interop/commands"
)

// text is a JSON string. The library's handlers take only structs.
type text struct{ value string }

func (t *text) MarshalText() ([]byte, error) { return []byte(t.value), nil }

func (t *text) UnmarshalText(value []byte) error {
	t.value = string(value)
	return nil
}

func main() {
	channel := commands.Must(tchannel.NewChannel("go", nil))
	echo := func(_ json.Context, body *text) (*text, error) {
		return &text{"go " + body.value}, nil
	}
	commands.Must(0, json.Register(channel, json.Handlers{"echo": echo}, nil))
	commands.Must(0, channel.ListenAndServe("127.0.0.1:0"))
	client := commands.Must(hyperbahn.NewClient(channel, hyperbahn.Configuration{InitialNodes: os.Args[1:]}, nil))
	commands.Must(0, client.Advertise())
	fmt.Println("listening on", channel.PeerInfo().HostPort)
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		command, service, _ := strings.Cut(lines.Text(), " ")
		if command == "discover" {
			fmt.Println("ok", strings.Join(commands.Must(client.Discover(service)), ","))
			continue
		}
		var answer string
		ctx, cancel := json.NewContext(10 * time.Second)
		commands.Must(0, json.NewClient(channel, service, nil).Call(ctx, "echo", "hello", &answer))
		cancel()
		fmt.Println("ok", answer)
	}
}
