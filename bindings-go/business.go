package tchannel

import (
	"encoding/json"
	"fmt"
	"strconv"
)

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
	if e.Code == 0 {
		return nil, "a business error's code cannot be 0"
	}
	headers := map[string]string{"biz-status": fmt.Sprint(e.Code), "biz-message": e.Message}
	if len(e.Extra) > 0 {
		extra, _ := json.Marshal(e.Extra) // A map of strings always encodes.
		headers["biz-extra"] = string(extra)
	}
	encoded, err := encodeThriftHeaders(headers)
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
	headers := decodeThriftHeaders(application.Headers)
	code, _ := strconv.ParseInt(headers["biz-status"], 10, 32)
	if code == 0 {
		return err
	}
	business := &BusinessError{Code: int32(code), Message: headers["biz-message"]}
	_ = json.Unmarshal([]byte(headers["biz-extra"]), &business.Extra) // The engine has checked any.
	return business
}
