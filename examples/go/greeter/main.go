// A service and its client in one process.
package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"tchannel-rs/tchannel"
)

type person struct {
	Name string `json:"name"`
}

type greeting struct {
	Greeting string `json:"greeting"`
}

func greet(_ context.Context, r *tchannel.JSONRequest[person]) (*tchannel.JSONResponse[greeting], error) {
	return &tchannel.JSONResponse[greeting]{Body: greeting{"Hello, " + r.Body.Name + "!"}}, nil
}

func main() {
	server, err := tchannel.NewChannel("greeter", nil)
	check(err)
	defer server.Close()
	check(tchannel.RegisterJSON(server, "greet", greet))
	address, err := server.Listen("127.0.0.1:0")
	check(err)

	client, err := tchannel.NewChannel("client", nil)
	check(err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	response, err := tchannel.CallJSON[greeting](ctx, client, tchannel.JSONCall{
		Service: "greeter", Endpoint: "greet", Peer: address, Body: person{"Ada"},
	})
	check(err)
	fmt.Println(response.Body.Greeting)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
