// Our Go front end as a worker. ../../README.md has the contract.
package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"os"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"tchannel-rs/tchannel"
)

var (
	channel       *tchannel.Channel
	started, late atomic.Int64
	slots         = make(chan struct{}, 4)
)

func begin(deadline []byte) {
	started.Add(1)
	if micros, err := strconv.ParseInt(string(deadline), 10, 64); err == nil && time.Now().UnixMicro() > micros {
		late.Add(1)
	}
}

func spin() {
	for began := time.Now(); time.Since(began) < 5*time.Millisecond; {
	}
}

func waitFor(path []byte, pause time.Duration) {
	for _, err := os.Stat(string(path)); err != nil; _, err = os.Stat(string(path)) {
		time.Sleep(pause)
	}
}

func flood(peer string) int64 {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	var busy atomic.Int64
	var calls sync.WaitGroup
	call := tchannel.Call{Service: "worker", Endpoint: "block", Peer: peer, Body: make([]byte, 1<<20)}
	for range 64 {
		calls.Add(1)
		go func() {
			defer calls.Done()
			if _, err := channel.Call(ctx, call); errors.Is(err, tchannel.ErrBusy) {
				busy.Add(1)
			}
		}()
	}
	calls.Wait()
	return busy.Load()
}

func work(name string, body []byte) []byte {
	switch name {
	case "compute":
		begin(body)
		spin()
	case "mixed":
		begin(body)
		time.Sleep(10 * time.Millisecond)
		spin()
	case "query":
		begin(body)
		slots <- struct{}{}
		time.Sleep(20 * time.Millisecond)
		<-slots
	case "block":
		if string(body) == "briefly" {
			spin()
		} else if bytes.HasPrefix(body, []byte("/")) {
			waitFor(body, 5*time.Millisecond)
		}
	case "hold":
		begin(nil)
		waitFor(body[:bytes.IndexByte(body, '\n')], 100*time.Millisecond)
	case "produce":
		begin(nil)
		if len(body) > 0 {
			time.Sleep(100 * time.Millisecond)
		}
		return bytes.Repeat([]byte("x"), 8<<20)
	case "flood":
		return fmt.Append(nil, flood(string(body)))
	case "counts":
		return fmt.Append(nil, started.Load(), late.Load())
	}
	return nil
}

func options() *tchannel.Options {
	var options tchannel.Options
	for _, word := range os.Args[1:] {
		name, text, _ := strings.Cut(word, "=")
		value, err := strconv.ParseInt(text, 10, 64)
		if err != nil {
			value = tchannel.Adaptive
		}
		reflect.ValueOf(&options).Elem().FieldByNameFunc(func(field string) bool {
			return strings.EqualFold(field, strings.ReplaceAll(name, "_", ""))
		}).SetInt(value)
	}
	return &options
}

func main() {
	var err error
	if channel, err = tchannel.NewChannel("worker", options()); err != nil {
		log.Fatal(err)
	}
	for _, name := range strings.Fields("compute mixed query block hold produce flood counts") {
		channel.Register(name, func(_ context.Context, r *tchannel.Request) (*tchannel.Response, error) {
			return &tchannel.Response{Body: work(name, r.Body)}, nil
		})
	}
	// The arguments and the result are each a struct of one binary field.
	channel.RegisterThrift("Echo", "echo", func(_ context.Context, r *tchannel.ThriftRequest) (*tchannel.ThriftResponse, error) {
		name, body, _ := bytes.Cut(r.Body[7:len(r.Body)-1], []byte(" "))
		result := work(string(name), body)
		head := binary.BigEndian.AppendUint32([]byte{11, 0, 0}, uint32(len(result)))
		return &tchannel.ThriftResponse{Body: bytes.Join([][]byte{head, result, {0}}, nil)}, nil
	})
	address, err := channel.Listen("")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", address)
	<-channel.Done()
}
