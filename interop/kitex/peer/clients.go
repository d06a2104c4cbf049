package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/bytedance/gopkg/cloud/metainfo"
	"github.com/cloudwego/kitex/client/callopt"
	"github.com/cloudwego/kitex/client/callopt/streamcall"
	"github.com/cloudwego/kitex/pkg/kerrors"

	"interop/commands"
	"kitex/kitex_gen/notes"
	notesclient "kitex/kitex_gen/notes/notes"
	"kitex/kitex_gen/simple"
	"kitex/kitex_gen/simple/fleet"
	"kitex/kitex_gen/simple/simpleservice"
)

type clients struct {
	simple simpleservice.Client
	fleet  fleet.Client
	notes  notesclient.Client
}

func outcome(value any, err error) commands.Result {
	var exception interface{ TypeID() int32 }
	if business, ok := kerrors.FromBizStatusError(err); ok {
		text := fmt.Sprint(business.BizStatusCode(), " ", business.BizMessage(), " ", business.BizExtra()["k"])
		return commands.Result{Failed: true, Body: []byte(text)}
	} else if errors.As(err, &exception) {
		return commands.Result{Code: int(exception.TypeID()), Err: err}
	}
	return commands.Result{Body: fmt.Append(nil, value), Err: err}
}

func (c clients) call(ctx context.Context, call commands.Call) commands.Result {
	var headers map[string]string
	var args struct{ Arg *simple.Data }
	check(errors.Join(json.Unmarshal(call.Headers, &headers), json.Unmarshal(call.Body, &args)))
	for key, value := range headers {
		ctx = metainfo.WithValue(ctx, key, value)
	}
	ctx = metainfo.WithBackwardValues(ctx)
	var data *simple.Data
	var thrown *simple.SimpleErr
	var err error
	if to := callopt.WithHostPort(call.Peer); call.Endpoint == "Call" {
		data, err = c.simple.Call(ctx, args.Arg, to)
	} else if err = c.simple.Simple(ctx, to); errors.As(err, &thrown) {
		return commands.Result{Failed: true, Headers: []byte("{}"), Body: commands.Must(json.Marshal(map[string]any{"simpleErr": thrown}))}
	}
	if err != nil {
		return outcome(nil, err)
	}
	// Kitex shows every key of a reply, so also its checksum and those that are spelled for Volo.
	backward := metainfo.RecvAllBackwardValues(ctx)
	for key := range backward {
		if strings.HasPrefix(key, metainfo.PrefixBackward) || key == "crc32c" {
			delete(backward, key)
		}
	}
	return commands.Result{Headers: commands.Must(json.Marshal(backward)), Body: commands.Must(json.Marshal(map[string]any{"success": data}))}
}

func (c clients) act(ctx context.Context, peer, method, text string) commands.Result {
	deadline, _ := ctx.Deadline()
	ctx = metainfo.WithValues(metainfo.WithPersistentValue(ctx, "far", "2"), "near", "1", "gdpr-token", "A")
	to, timeout := callopt.WithHostPort(peer), callopt.WithRPCTimeout(time.Until(deadline))
	count, _ := strconv.Atoi(text)
	switch method {
	case "Notify":
		return outcome("", c.fleet.Notify(ctx, text, to))
	case "Repeat":
		note, err := c.notes.Repeat(ctx, &notes.Note{Text: text}, to)
		return outcome(note.GetText(), err)
	case "Sum":
		stream := commands.Must(c.simple.Sum(ctx, streamcall.WithHostPort(peer)))
		for at := range int32(count) {
			check(stream.Send(ctx, &simple.Data{I3: at}))
		}
		sum, err := stream.CloseAndRecv(ctx)
		if err != nil {
			return outcome(nil, err)
		}
		return outcome(sum.I3, nil)
	case "Count":
		return receive(ctx, commands.Must(c.simple.Count(ctx, &simple.Data{I3: int32(count)}, streamcall.WithHostPort(peer))).Recv)
	}
	return outcome(c.fleet.Act(ctx, text, to, timeout))
}

func (c clients) items(ctx context.Context, peer string, count int) commands.Result {
	stream := commands.Must(c.simple.Mirror(ctx, streamcall.WithHostPort(peer)))
	go func() {
		for at := range int32(count) {
			stream.Send(ctx, &simple.Data{I3: at})
		}
		stream.CloseSend(ctx)
	}()
	return receive(ctx, stream.Recv)
}

func receive(ctx context.Context, next func(context.Context) (*simple.Data, error)) commands.Result {
	for right := int32(0); ; {
		if item, err := next(ctx); err == io.EOF {
			return outcome(right, nil)
		} else if err != nil {
			return outcome(nil, err)
		} else if item.I3 == right {
			right++
		}
	}
}
