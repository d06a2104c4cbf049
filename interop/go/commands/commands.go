// Package commands reads a peer's commands and prints their results. ../../README.md has the contract.
package commands

import (
	"bufio"
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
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

// Peer is what an implementation does for each command.
type Peer struct {
	Call func(context.Context, Call) Result
	Ping func(context.Context, string) Result
	// Close returns once the channel has closed.
	Close func(context.Context) error
	// Stream sends the load with Upload, and reads the response with Download.
	Stream func(ctx context.Context, timeout time.Duration, peer, endpoint string, load Load) Result
	Items  func(ctx context.Context, peer string, count int) Result
	Fleet  func(ctx context.Context, peer, method, text string) Result
	HTTP   func(peer string, request *http.Request) (*http.Response, Result)
}

// Load is the body of a stream command.
type Load struct {
	count int
	pause time.Duration
}

var pattern = func() (bytes []byte) {
	for at := range 100_400 {
		bytes = append(bytes, byte(at%251))
	}
	return bytes
}()

// Upload writes the body.
func (l Load) Upload(to io.Writer) (err error) {
	for range l.count {
		if _, err = to.Write(pattern); err != nil {
			break
		}
	}
	return err
}

// Download returns how many bytes came back right.
func (l Load) Download(from io.Reader) ([]byte, error) {
	buffer := make([]byte, 50_000)
	for right, pauseAt := 0, 0; ; {
		if right >= pauseAt {
			pauseAt += 1 << 28
			time.Sleep(l.pause)
		}
		n, err := from.Read(buffer)
		if bytes.HasPrefix(pattern[right%251:], buffer[:n]) {
			right += n
		}
		if err == io.EOF {
			return []byte(strconv.Itoa(right)), nil
		} else if err != nil {
			return nil, err
		}
	}
}

// Web is the handler of the service of that name.
func Web(w http.ResponseWriter, r *http.Request) {
	body := Must(io.ReadAll(r.Body))
	for name, values := range r.Header {
		if strings.EqualFold(name, "x-a") {
			w.Header()[name] = values
		}
	}
	w.Header().Set("x-line", r.Method+" "+r.URL.RequestURI())
	w.WriteHeader(http.StatusCreated)
	w.Write(body)
}

func (p Peer) fetch(peer, method, url string, body []byte) Result {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	request := Must(http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body)))
	request.Header["X-A"] = []string{"1", "2"}
	response, result := p.HTTP(peer, request)
	if response == nil {
		return result
	}
	defer response.Body.Close()
	values := map[string]string{}
	for name, all := range response.Header {
		values[strings.ToLower(name)] = strings.Join(all, "+")
	}
	summary := fmt.Sprint(response.StatusCode, " ", values["x-a"], " ", values["x-line"])
	return Result{Headers: []byte(summary), Body: Must(io.ReadAll(response.Body))}
}

// Run returns when standard input ends.
func (p Peer) Run(address string) {
	fmt.Println("listening on", address)
	millis := func(word string) time.Duration { return time.Duration(Must(strconv.Atoi(word))) * time.Millisecond }
	input := bufio.NewScanner(os.Stdin)
	input.Buffer(nil, 1<<28)
	for input.Scan() {
		var result Result
		if words := strings.Fields(input.Text()); words[0] == "ping" {
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			result = p.Ping(ctx, words[1])
			cancel()
		} else if words[0] == "close" {
			go func() {
				ctx, cancel := context.Background(), func() {}
				if words[1] != "-" {
					ctx, cancel = context.WithTimeout(ctx, millis(words[1]))
				}
				defer cancel()
				p.Close(ctx)
				fmt.Println("event closed")
			}()
		} else if words[0] == "stream" {
			load := Load{Must(strconv.Atoi(words[4])), millis(words[5])}
			result = p.Stream(context.Background(), millis(words[3]), words[1], words[2], load)
		} else if words[0] == "items" {
			result = p.Items(context.Background(), words[1], Must(strconv.Atoi(words[2])))
		} else if words[0] == "fleet" {
			ctx, cancel := context.WithTimeout(context.Background(), millis(words[3]))
			result = p.Fleet(ctx, words[1], words[2], words[4])
			cancel()
		} else if words[0] == "http" {
			result = p.fetch(words[1], words[2], words[3], Must(hex.DecodeString(words[4][1:])))
		} else {
			headers, body := Must(hex.DecodeString(words[7][1:])), Must(hex.DecodeString(words[8][1:]))
			ctx, cancel := context.WithTimeout(context.Background(), millis(words[5]))
			if words[6] != "0" {
				time.AfterFunc(millis(words[6]), cancel)
			}
			result = p.Call(ctx, Call{words[1], words[2], words[3], words[4], headers, body})
			cancel()
		}
		if result.Err != nil {
			fmt.Println("error", result.Code, result.Err)
		} else {
			fmt.Printf("%s x%x x%x\n", map[bool]string{false: "ok", true: "failed"}[result.Failed], result.Headers, result.Body)
		}
	}
}
