package tchannel

// Typed calls and handlers in the "json" scheme.

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
)

// JSONCall describes an outbound call in the "json" scheme. Its fields are those of [Call].
type JSONCall struct {
	Service          string
	Endpoint         string
	Peer             string
	Headers          map[string]string
	Body             any
	Caller           string
	Routing          Routing
	TransportHeaders map[string]string
}

// JSONRequest is an inbound call in the "json" scheme.
type JSONRequest[Body any] struct {
	RequestInfo
	Headers map[string]string
	Body    Body
}

// JSONResponse is what a handler in the "json" scheme answers.
type JSONResponse[Body any] struct {
	Headers          map[string]string
	Body             Body
	TransportHeaders map[string]string
}

// CallJSON is [Channel.Call] with package json encoding the request and decoding the response.
func CallJSON[Body any](ctx context.Context, c *Channel, call JSONCall) (*JSONResponse[Body], error) {
	headers, body, err := encodeJSON(call.Headers, call.Body)
	if err != nil {
		return nil, markCallOutcome(errorf(ErrBadRequest, "%v", err))
	}
	raw, err := c.Call(ctx, Call{
		Service: call.Service, Endpoint: call.Endpoint, Peer: call.Peer, Headers: headers, Body: body,
		Scheme: "json", Caller: call.Caller, Routing: call.Routing, TransportHeaders: call.TransportHeaders,
	})
	if err != nil {
		return nil, err
	}
	response := &JSONResponse[Body]{TransportHeaders: raw.TransportHeaders}
	if err := decodeJSON(raw.Headers, raw.Body, &response.Headers, &response.Body); err != nil {
		return nil, markCallOutcome(errorf(ErrUnexpected, "bad response to %s::%s: %v", call.Service, call.Endpoint, err))
	}
	return response, nil
}

// RegisterJSON is [Channel.Register] for the "json" scheme. A request whose body does not decode
// into In is a bad request.
func RegisterJSON[In, Out any](
	c *Channel,
	endpoint string,
	handler func(context.Context, *JSONRequest[In]) (*JSONResponse[Out], error),
	options ...RegisterOption,
) error {
	if handler == nil {
		return c.Register(endpoint, nil)
	}
	serve := func(ctx context.Context, raw *Request) (*Response, error) {
		request := &JSONRequest[In]{RequestInfo: raw.RequestInfo}
		if err := decodeJSON(raw.Headers, raw.Body, &request.Headers, &request.Body); err != nil {
			return nil, errorf(ErrBadRequest, "%s::%s: %v", raw.Service, raw.Endpoint, err)
		}
		response, err := handler(ctx, request)
		if response == nil || err != nil {
			return nil, err
		}
		headers, body, err := encodeJSON(response.Headers, response.Body)
		return &Response{headers, body, response.TransportHeaders}, err
	}
	return c.Register(endpoint, serve, append([]RegisterOption{ForScheme("json")}, options...)...)
}

// NewJSONApplicationError returns an [*ApplicationError] for a JSON handler. By convention body is
// an object with a "type" and a "message".
func NewJSONApplicationError(body any) error {
	_, encoded, err := encodeJSON(nil, body)
	if err != nil {
		return err
	}
	return &ApplicationError{Body: encoded}
}

func encodeJSON(headers map[string]string, body any) (encodedHeaders, encodedBody []byte, err error) {
	if len(headers) > 0 {
		encodedHeaders, _ = json.Marshal(headers) // A map of strings always encodes.
	}
	if encodedBody, err = json.Marshal(body); err != nil {
		err = fmt.Errorf("the body cannot be written as JSON: %w", err)
	}
	return encodedHeaders, encodedBody, err
}

func decodeJSON(headers, body []byte, intoHeaders *map[string]string, intoBody any) error {
	return errors.Join(json.Unmarshal(headers, intoHeaders), json.Unmarshal(body, intoBody))
}
