package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"interop/commands"
	"tchannel-rs/tchannel"
)

// fleet serves the service of that name, and runs the command that calls it.
type fleet struct{ channel *tchannel.Channel }

func encode(name, field, text string) []byte {
	return commands.Must(idl.ToThrift(name, commands.Must(json.Marshal(map[string]string{field: text})), tchannel.ThriftBinary))
}

func decode(name string, body []byte) (fields map[string]string) {
	json.Unmarshal(commands.Must(idl.ToJSON(name, body, tchannel.ThriftBinary)), &fields)
	return fields
}

func fleetCall(peer, method, text string) tchannel.ThriftCall {
	body := encode("Fleet::"+method+"_args", map[string]string{"Act": "what", "Notify": "text"}[method], text)
	return tchannel.ThriftCall{Peer: peer, Service: "peer", ThriftService: "Fleet", Method: method, Body: body, Oneway: method == "Notify"}
}

func (f fleet) act(ctx context.Context, r *tchannel.ThriftRequest) (*tchannel.ThriftResponse, error) {
	switch what := decode("Fleet::Act_args", r.Body)["what"]; what {
	case "refuse":
		return nil, &tchannel.BusinessError{Code: 404, Message: "gone", Extra: map[string]string{"k": "v"}}
	case "throw":
		return nil, errors.New(what)
	case "hang":
		return nil, commands.Hang(ctx)
	case "origin":
		via := r.TransportHeaders
		values := []string{via["log-id"], via["cluster"], via["idc"], via["acl-token"], r.Headers["near"], r.Headers["RPC_PERSIST_far"]}
		return &tchannel.ThriftResponse{Body: encode("Fleet::Act_result", "success", strings.Join(values, ","))}, nil
	default:
		return f.channel.CallThrift(ctx, fleetCall(what, "Act", "origin"))
	}
}

func (f fleet) serve() {
	f.channel.RegisterThrift("Fleet", "Act", f.act)
	f.channel.RegisterThrift("Fleet", "Notify", func(_ context.Context, r *tchannel.ThriftRequest) (*tchannel.ThriftResponse, error) {
		fmt.Println("event", decode("Fleet::Notify_args", r.Body)["text"])
		return nil, nil
	})
}

func (f fleet) run(ctx context.Context, peer, method, text string) commands.Result {
	call := fleetCall(peer, method, text)
	call.Headers = map[string]string{"near": "1", "RPC_PERSIST_far": "2"}
	call.TransportHeaders = map[string]string{"log-id": "L", "cluster": "C", "idc": "I", "acl-token": "A"}
	response, err := f.channel.CallThrift(ctx, call)
	var business *tchannel.BusinessError
	if errors.As(err, &business) {
		return commands.Result{Failed: true, Body: fmt.Appendf(nil, "%d %s %s", business.Code, business.Message, business.Extra["k"])}
	} else if err != nil {
		return failure(err)
	}
	return commands.Result{Body: []byte(decode("Fleet::"+method+"_result", response.Body)["success"])}
}
