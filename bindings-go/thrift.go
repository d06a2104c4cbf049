package tchannel

import (
	"context"
	"errors"
)

// ThriftCall describes an outbound call in the "thrift" scheme. Its other fields are those of [Call].
type ThriftCall struct {
	Service string
	// ThriftService is the service's name in the IDL.
	ThriftService string
	Method        string
	Peer          string
	Headers       map[string]string
	// Body is the method's arguments struct, in the binary protocol.
	Body             []byte
	Caller           string
	TransportHeaders map[string]string
}

// ThriftRequest is an inbound call in the "thrift" scheme.
type ThriftRequest struct {
	RequestInfo
	Headers map[string]string
	// Body is the method's arguments struct, in the binary protocol.
	Body []byte
}

// ThriftResponse is what a handler in the "thrift" scheme answers.
type ThriftResponse struct {
	Headers map[string]string
	// Body is the method's result struct, in the binary protocol.
	Body []byte
	// Exception says that Body holds a declared exception, and no return value. Generated code
	// finds it there, so it is no error of the call.
	Exception        bool
	TransportHeaders map[string]string
}

// CallThrift is [Channel.Call] for a body that generated code or an [IDL] has encoded.
func (c *Channel) CallThrift(ctx context.Context, call ThriftCall) (*ThriftResponse, error) {
	headers, err := encodeThriftHeaders(call.Headers)
	if err != nil {
		return nil, ofCall(err)
	}
	raw, err := c.Call(ctx, Call{
		Service: call.Service, Endpoint: call.ThriftService + "::" + call.Method, Peer: call.Peer, Headers: headers,
		Body: call.Body, Scheme: "thrift", Caller: call.Caller, TransportHeaders: call.TransportHeaders,
	})
	var exception *ApplicationError
	if errors.As(err, &exception) {
		raw = (*Response)(exception)
	} else if err != nil {
		return nil, err
	}
	return &ThriftResponse{decodeThriftHeaders(raw.Headers), raw.Body, exception != nil, raw.TransportHeaders}, nil
}

// RegisterThrift is [Channel.Register] for a method of the IDL's thriftService.
func (c *Channel) RegisterThrift(
	thriftService, method string,
	handler func(context.Context, *ThriftRequest) (*ThriftResponse, error),
	options ...RegisterOption,
) error {
	if handler == nil {
		return c.Register(method, nil)
	}
	serve := func(ctx context.Context, raw *Request) (*Response, error) {
		response, err := handler(ctx, &ThriftRequest{raw.RequestInfo, decodeThriftHeaders(raw.Headers), raw.Body})
		if err != nil {
			return nil, err
		} else if response == nil {
			return &Response{Body: emptyStruct}, nil
		}
		headers, err := encodeThriftHeaders(response.Headers)
		if err == nil && response.Exception {
			return nil, &ApplicationError{headers, response.Body, response.TransportHeaders}
		}
		return &Response{headers, response.Body, response.TransportHeaders}, ofCall(err)
	}
	return c.Register(thriftService+"::"+method, serve, append([]RegisterOption{ForScheme("thrift")}, options...)...)
}

// emptyStruct is the result of a void method.
var emptyStruct = []byte{0}
