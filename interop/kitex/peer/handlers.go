package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/bytedance/gopkg/cloud/metainfo"
	"github.com/cloudwego/kitex/pkg/kerrors"

	"interop/commands"
	"kitex/kitex_gen/notes"
	"kitex/kitex_gen/simple"
)

type handlers struct{}

func refusal() error {
	return kerrors.NewBizStatusErrorWithExtra(404, "gone", map[string]string{"k": "v"})
}

func (handlers) Call(ctx context.Context, data *simple.Data) (*simple.Data, error) {
	metainfo.SendBackwardValuesFromMap(ctx, metainfo.GetAllValues(ctx))
	return data, nil
}

func (handlers) Simple(context.Context) error {
	message := "boom"
	return &simple.SimpleErr{Message: &message}
}

func (handlers) Mirror(ctx context.Context, stream simple.SimpleService_MirrorServer) error {
	for {
		item, err := stream.Recv(ctx)
		if err == io.EOF {
			return nil
		} else if err != nil {
			fmt.Println("event cancelled")
			return err
		} else if item.S2 == "refuse" {
			return refusal()
		} else if item.S2 == "throw" {
			return errors.New("throw")
		} else if err = stream.Send(ctx, item); err != nil {
			return err
		}
	}
}

func (handlers) Sum(ctx context.Context, stream simple.SimpleService_SumServer) error {
	for sum := int32(0); ; {
		item, err := stream.Recv(ctx)
		if err == io.EOF {
			return stream.SendAndClose(ctx, &simple.Data{I3: sum})
		} else if err != nil {
			return err
		}
		sum += item.I3
	}
}

func (handlers) Count(ctx context.Context, to *simple.Data, stream simple.SimpleService_CountServer) (err error) {
	for at := int32(0); at < to.I3 && err == nil; at++ {
		err = stream.Send(ctx, &simple.Data{I3: at})
	}
	return err
}

func (handlers) Act(ctx context.Context, what string) (string, error) {
	switch what {
	case "refuse":
		return "", refusal()
	case "hang":
		return "", commands.Hang(ctx)
	case "linger":
		fmt.Println("event linger")
		time.Sleep(500 * time.Millisecond)
		return "done", nil
	case "origin":
		values, _ := ctx.Value(origin{}).([]string)
		token, _ := metainfo.GetValue(ctx, "gdpr-token")
		near, _ := metainfo.GetValue(ctx, "near")
		far, _ := metainfo.GetPersistentValue(ctx, "far")
		return strings.Join(append(values, token, near, far), ","), nil
	}
	return "", errors.New(what)
}

func (handlers) Notify(_ context.Context, text string) error {
	fmt.Println("event", text)
	return nil
}

func (handlers) Repeat(_ context.Context, note *notes.Note) (*notes.Note, error) {
	if note.Text == "throw" {
		return nil, errors.New(note.Text)
	}
	return note, nil
}
