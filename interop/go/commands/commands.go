// Package commands reads a peer's commands and prints their results. ../../README.md has the contract.
package commands

import (
	"bufio"
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// Call is a call command.
type Call struct {
	Peer, Scheme, Service, Endpoint string
	Headers, Body                   []byte
}

// Result is the outcome of a command: a response, or else an error with its code.
type Result struct {
	Failed        bool
	Headers, Body []byte
	Code          int
	Err           error
}

// Must panics on an error.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Hang is the body of the endpoint of that name.
func Hang(ctx context.Context) error {
	fmt.Println("event hang")
	<-ctx.Done()
	fmt.Println("event cancelled")
	return ctx.Err()
}

// Run returns when standard input ends.
func Run(address string, call func(context.Context, Call) Result, ping func(context.Context, string) Result) {
	fmt.Println("listening on", address)
	millis := func(word string) time.Duration { return time.Duration(Must(strconv.Atoi(word))) * time.Millisecond }
	input := bufio.NewScanner(os.Stdin)
	input.Buffer(nil, 1<<28)
	for input.Scan() {
		var result Result
		if words := strings.Fields(input.Text()); words[0] == "ping" {
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			result = ping(ctx, words[1])
			cancel()
		} else {
			headers, body := Must(hex.DecodeString(words[7][1:])), Must(hex.DecodeString(words[8][1:]))
			ctx, cancel := context.WithTimeout(context.Background(), millis(words[5]))
			if words[6] != "0" {
				time.AfterFunc(millis(words[6]), cancel)
			}
			result = call(ctx, Call{words[1], words[2], words[3], words[4], headers, body})
			cancel()
		}
		if result.Err != nil {
			fmt.Println("error", result.Code, result.Err)
		} else {
			fmt.Printf("%s x%x x%x\n", map[bool]string{false: "ok", true: "failed"}[result.Failed], result.Headers, result.Body)
		}
	}
}
