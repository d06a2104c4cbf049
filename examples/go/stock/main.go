// The third hop of ../../demo. Its arguments are the address of the next, and that one's IDL.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"tchannel-rs/tchannel"
)

type reservation struct {
	Item  string   `json:"item"`
	Shelf string   `json:"shelf"`
	Hops  []string `json:"hops"`
}

func find(ctx context.Context, channel *tchannel.Channel, idl *tchannel.IDL, item string) (string, error) {
	text, _ := json.Marshal(map[string]string{"item": item})
	args, err := idl.ToThrift("Warehouse::find_args", text, tchannel.ThriftBinary)
	if err != nil {
		return "", err
	}
	found, err := channel.CallThrift(ctx, tchannel.ThriftCall{Service: "warehouse", ThriftService: "Warehouse", Method: "find", Body: args})
	if err != nil {
		return "", err
	}
	var result struct{ Success string }
	if text, err = idl.ToJSON("Warehouse::find_result", found.Body, tchannel.ThriftBinary); err == nil {
		err = json.Unmarshal(text, &result)
	}
	return result.Success, err
}

func main() {
	channel, err := tchannel.NewChannel("stock", &tchannel.Options{Peers: []string{"ttheader://" + os.Args[1]}})
	if err != nil {
		log.Fatal(err)
	}
	defer channel.Close()
	idl, err := tchannel.LoadIDL(os.Args[2], nil)
	if err != nil {
		log.Fatal(err)
	}

	tchannel.RegisterJSON(channel, "reserve", func(ctx context.Context, r *tchannel.JSONRequest[reservation]) (*tchannel.JSONResponse[reservation], error) {
		deadline, _ := ctx.Deadline()
		fmt.Fprintf(os.Stderr, "  Go      stock::reserve, from %s, %d ms left\n", r.Caller, time.Until(deadline).Milliseconds())
		shelf, err := find(ctx, channel, idl, r.Body.Item)
		if err != nil {
			return nil, err
		}
		hops := []string{"Go", "C"}
		return &tchannel.JSONResponse[reservation]{Body: reservation{r.Body.Item, shelf, hops}}, nil
	})

	address, err := channel.Listen("")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", address)
	io.Copy(io.Discard, os.Stdin)
}
