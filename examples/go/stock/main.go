// The third hop of ../../demo. Its argument is the address of the next.
package main

import (
	"context"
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

func main() {
	channel, err := tchannel.NewChannel("stock", &tchannel.Options{Peers: os.Args[1:]})
	if err != nil {
		log.Fatal(err)
	}
	defer channel.Close()

	tchannel.RegisterJSON(channel, "reserve", func(ctx context.Context, r *tchannel.JSONRequest[reservation]) (*tchannel.JSONResponse[reservation], error) {
		deadline, _ := ctx.Deadline()
		fmt.Fprintf(os.Stderr, "  Go      stock::reserve, from %s, %d ms left\n", r.Caller, time.Until(deadline).Milliseconds())
		found, err := channel.Call(ctx, tchannel.Call{Service: "warehouse", Endpoint: "find", Body: []byte(r.Body.Item)})
		if err != nil {
			return nil, err
		}
		hops := []string{"Go", string(found.Headers)}
		return &tchannel.JSONResponse[reservation]{Body: reservation{r.Body.Item, string(found.Body), hops}}, nil
	})

	address, err := channel.Listen("")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", address)
	io.Copy(io.Discard, os.Stdin)
}
