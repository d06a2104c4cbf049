package tchannel

// The public error types, and their codes.

import (
	"context"
	"fmt"
)

// Code is the kind of an [Error]. Codes up to 255 are TChannel's own.
type Code int

// The kinds of failure. Each is an error, so that errors.Is(err, ErrTimeout) tests for it.
const (
	ErrTimeout    Code = 1   // The deadline passed. Also matches [context.DeadlineExceeded].
	ErrCancelled  Code = 2   // The caller gave up. Also matches [context.Canceled].
	ErrBusy       Code = 3   // The peer is overloaded and did not run the call.
	ErrDeclined   Code = 4   // The peer did not run the call, for a reason other than load.
	ErrUnexpected Code = 5   // The call failed and may have run.
	ErrBadRequest Code = 6   // The call can never succeed as it is, or an option is invalid.
	ErrNetwork    Code = 7   // The connection could not be made or was lost.
	ErrUnhealthy  Code = 8   // A relay refused to forward to an unhealthy peer.
	ErrProtocol   Code = 255 // One side broke the protocol.
	ErrNoPeer     Code = 256 // The call named no peer and the channel has none.
)

// Error returns the code's name, such as "bad-request".
func (c Code) Error() string { return statusName(c) }

// Error says why a call got no response. A handler sends a code to its caller by returning an Error
// that it made, a [Code], or an error that wraps either.
type Error struct {
	Code    Code
	Message string
	// fromCall is true for the outcome of a call, and false for an error that a handler made.
	fromCall bool
}

func errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: printable(fmt.Sprintf(format, args...))}
}

// markCallOutcome records that an outbound call ended with err, in case a handler returns it.
func markCallOutcome(err error) error {
	if e, ok := err.(*Error); ok {
		e.fromCall = true
	}
	return err
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns the code.
func (e *Error) Unwrap() error { return e.Code }

// Is makes a timeout and a cancellation match the errors of package context.
func (e *Error) Is(target error) bool {
	return e.Code == ErrTimeout && target == context.DeadlineExceeded ||
		e.Code == ErrCancelled && target == context.Canceled
}

// ApplicationError is the error of a handler that ran. Its headers and body are encoded in the
// call's scheme; for JSON there is [NewJSONApplicationError].
type ApplicationError struct {
	Headers          []byte
	Body             []byte
	TransportHeaders map[string]string
}

func (e *ApplicationError) Error() string {
	return "application error: " + printable(string(e.Body[:min(len(e.Body), 512)]))
}
