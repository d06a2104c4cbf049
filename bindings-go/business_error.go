package tchannel

// Kitex's and Volo's business errors, to and from the application headers that carry them.

// #include <tchannel.h>
import "C"

import "fmt"

// BusinessError is Kitex's and Volo's business status error. A Thrift handler may return one, and
// its caller gets it.
type BusinessError struct {
	// Code is the application's own, and never 0.
	Code    int32
	Message string
	Extra   map[string]string
}

func (e *BusinessError) Error() string {
	return fmt.Sprintf("business error %d: %s", e.Code, printable(e.Message))
}

// response returns the application error that carries e. If e cannot be encoded, it returns nil and
// the reason.
func (e *BusinessError) response() (*Response, string) {
	encoded, err := takeBuffer(func(buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return withPairs(e.Extra, func(extra *C.tchannel_header_t, count C.size_t) C.tchannel_status_t {
			return C.tchannel_business_error_encode(C.int32_t(e.Code), cText(e.Message), extra, count, buffer)
		})
	})
	if err != nil {
		return nil, err.Error()
	}
	return &Response{Headers: encoded, Body: emptyStruct}, ""
}

// asBusinessError returns the business error in err's headers, or err itself if there is none.
func asBusinessError(err error) error {
	application, ok := err.(*ApplicationError)
	if !ok {
		return err
	}
	var code C.int32_t
	texts, _ := takeTexts(func(out **C.tchannel_texts_t) C.tchannel_status_t {
		return C.tchannel_business_error_decode(pointer(application.Headers), C.size_t(len(application.Headers)), &code, out)
	})
	if code == 0 {
		return err
	}
	return &BusinessError{Code: int32(code), Message: texts[0], Extra: asMap(texts[1:])}
}
