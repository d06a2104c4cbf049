// Package load is the client's half of the contract in ../../run.py.
package load

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"os"
	"strconv"
	"time"
)

// Check ends the program on an error.
func Check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Run reads the command line, keeps calls to echo in flight, and prints their count.
func Run(echo func(ctx context.Context, peer string, body []byte) ([]byte, error)) {
	var numbers [4]int
	for i := range numbers {
		number, err := strconv.Atoi(os.Args[3+i])
		Check(err)
		numbers[i] = number
	}
	inFlight, size := numbers[0], numbers[1]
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

	counts := make(chan int)
	for range inFlight {
		go func() {
			body, count := make([]byte, size), 0
			rand.Read(body)
			for {
				call(body)
				if now := time.Now(); !now.Before(end) {
					counts <- count
					return
				} else if !now.Before(start) {
					count++
				}
			}
		}()
	}
	total := 0
	for range inFlight {
		total += <-counts
	}
	fmt.Println(total)
}
