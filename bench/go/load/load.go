// Package load is the client's half of the contract in ../../measuring.py.
package load

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// Check ends the program on an error.
func Check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Run reads the command line, keeps calls to echo in flight, and prints what it measured.
func Run(echo func(ctx context.Context, peer string, body []byte) ([]byte, error)) {
	var numbers [4]int
	for i := range numbers {
		number, err := strconv.Atoi(os.Args[3+i])
		Check(err)
		numbers[i] = number
	}
	inFlight, size := numbers[0], numbers[1]
	fmt.Println("started")
	start := time.Now().Add(time.Duration(numbers[2]) * time.Millisecond)
	end := start.Add(time.Duration(numbers[3]) * time.Millisecond)
	call := func(body []byte) {
		ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
		defer cancel()
		answer, err := echo(ctx, os.Args[2], body)
		Check(err)
		if !bytes.Equal(answer, body) {
			log.Fatal("wrong answer")
		}
	}

	var count atomic.Int64
	var workers sync.WaitGroup
	times := make([]atomic.Int64, 1<<16)
	for range inFlight {
		workers.Add(1)
		go func() {
			defer workers.Done()
			body := make([]byte, size)
			rand.Read(body)
			for sent := time.Now(); sent.Before(end); {
				call(body)
				now := time.Now()
				if !now.Before(start) && now.Before(end) {
					times[(count.Add(1)-1)&0xffff].Store(int64(now.Sub(sent)))
				}
				sent = now
			}
		}()
	}
	workers.Wait()
	sorted := make([]int64, min(len(times), int(count.Load())))
	for i := range sorted {
		sorted[i] = times[i].Load()
	}
	slices.Sort(sorted)
	fmt.Println(count.Load(), sorted[len(sorted)/2]/1000, sorted[len(sorted)*99/100]/1000)
}
