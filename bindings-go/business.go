package tchannel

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

// response returns the application error that stands for e, or else why there is none.
func (e *BusinessError) response() (*Response, string) {
	encoded, err := made(func(buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return withPairs(e.Extra, func(extra *C.tchannel_header_t, count C.size_t) C.tchannel_status_t {
			return C.tchannel_business_error_encode(C.int32_t(e.Code), cText(e.Message), extra, count, buffer)
		})
	})
	if err != nil {
		return nil, err.Error()
	}
	return &Response{Headers: encoded, Body: emptyStruct}, ""
}

// orBusinessError returns err, or the business error that its headers describe.
func orBusinessError(err error) error {
	application, ok := err.(*ApplicationError)
	if !ok {
		return err
	}
	var code C.int32_t
	texts, _ := listed(func(made **C.tchannel_texts_t) C.tchannel_status_t {
		return C.tchannel_business_error_decode(pointer(application.Headers), C.size_t(len(application.Headers)), &code, made)
	})
	if code == 0 {
		return err
	}
	return &BusinessError{Code: int32(code), Message: texts[0], Extra: asMap(texts[1:])}
}
