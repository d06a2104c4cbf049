// A gRPC collector that only counts segments, so that it takes little of the machine from what is measured.
package main

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"

	"bench/load"
)

func main() {
	var segments atomic.Int64
	server := &http.Server{Protocols: &http.Protocols{}, HTTP2: &http.HTTP2Config{MaxReadFrameSize: 1 << 20}, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, head := bufio.NewReaderSize(r.Body, 1<<16), make([]byte, 5)
		for _, err := io.ReadFull(body, head); err == nil; _, err = io.ReadFull(body, head) {
			body.Discard(int(binary.BigEndian.Uint32(head[1:])))
			if strings.HasSuffix(r.URL.Path, "/collect") {
				segments.Add(1)
			}
		}
		w.Header().Set("Content-Type", "application/grpc")
		w.Header().Set("Grpc-Status", "0")
	})}
	server.Protocols.SetUnencryptedHTTP2(true)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	load.Check(err)
	fmt.Println("listening on", listener.Addr())
	go server.Serve(listener)
	// Each line asks for the count since the last.
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		fmt.Println(segments.Swap(0))
	}
}
