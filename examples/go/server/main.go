// A server that finishes its running calls on SIGTERM.
package main

import (
	"context"
	"fmt"
	"log"
	"os/signal"
	"syscall"
	"time"

	"tchannel-rs/tchannel"
)

func echo(_ context.Context, r *tchannel.Request) (*tchannel.Response, error) {
	time.Sleep(500 * time.Millisecond)
	return &tchannel.Response{Body: r.Body}, nil
}

func main() {
	terminated, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	channel, err := tchannel.NewChannel("slow", nil)
	check(err)
	check(channel.Register("echo", echo))
	address, err := channel.Listen("127.0.0.1:0")
	check(err)
	fmt.Println("listening on", address)

	<-terminated.Done()
	stop() // A second SIGTERM ends the process.
	channel.Close()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
