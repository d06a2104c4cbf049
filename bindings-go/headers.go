package tchannel

// Encodes and decodes the application headers of the Thrift and HTTP schemes, through libtchannel.

// #include <tchannel.h>
import "C"

import (
	"math"
	"runtime"
	"unsafe"
)

// encodePairs returns the bytes that encode makes of pairs.
func encodePairs(
	pairs [][2]string,
	encode func(*C.tchannel_header_t, C.size_t, **C.tchannel_buffer_t) C.tchannel_status_t,
) ([]byte, error) {
	var pinner runtime.Pinner
	defer pinner.Unpin()
	pinned := func(text string) C.tchannel_bytes_t {
		if text == "" {
			return C.tchannel_bytes_t{}
		}
		pinner.Pin(unsafe.StringData(text))
		return C.tchannel_bytes_t{data: (*C.uint8_t)(unsafe.StringData(text)), len: C.size_t(len(text))}
	}
	headers := make([]C.tchannel_header_t, len(pairs))
	for i, pair := range pairs {
		headers[i] = C.tchannel_header_t{key: pinned(pair[0]), value: pinned(pair[1])}
	}
	return takeBuffer(func(buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return encode(unsafe.SliceData(headers), C.size_t(len(headers)), buffer)
	})
}

// decodePairs returns the pairs that decode finds in bytes, which the engine has validated. bytes
// is pinned while decode runs.
func decodePairs(bytes []byte, decode func(*C.tchannel_header_t, C.size_t, *C.size_t)) [][2]string {
	var pinner runtime.Pinner
	defer pinner.Unpin()
	pinner.Pin(unsafe.SliceData(bytes))
	// A header takes at least four bytes, which bounds their number.
	headers := scratch[C.tchannel_header_t](new([]uint64), min(len(bytes)/4+1, math.MaxUint16))
	var count C.size_t
	decode(&headers[0], C.size_t(len(headers)), &count)
	pairs := make([][2]string, count)
	for i, header := range headers[:count] {
		pairs[i] = [2]string{string(view(header.key)), string(view(header.value))}
	}
	return pairs
}

func encodeThriftHeaders(headers map[string]string) ([]byte, error) {
	if len(headers) == 0 {
		return nil, nil
	}
	pairs := make([][2]string, 0, len(headers))
	for key, value := range headers {
		pairs = append(pairs, [2]string{key, value})
	}
	return encodePairs(pairs, func(headers *C.tchannel_header_t, count C.size_t, buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return C.tchannel_thrift_headers_encode(headers, count, buffer)
	})
}

func decodeThriftHeaders(bytes []byte) map[string]string {
	headers := map[string]string{}
	for _, pair := range decodePairs(bytes, func(headers *C.tchannel_header_t, capacity C.size_t, count *C.size_t) {
		C.tchannel_thrift_headers_decode(pointer(bytes), C.size_t(len(bytes)), headers, capacity, count)
	}) {
		headers[pair[0]] = pair[1]
	}
	return headers
}

func encodeHTTPRequest(method, url string, pairs [][2]string) ([]byte, error) {
	return encodePairs(pairs, func(headers *C.tchannel_header_t, count C.size_t, buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return C.tchannel_http_request_encode(cText(method), cText(url), headers, count, buffer)
	})
}

func decodeHTTPRequest(bytes []byte) (method, url string, pairs [][2]string) {
	pairs = decodePairs(bytes, func(headers *C.tchannel_header_t, capacity C.size_t, count *C.size_t) {
		texts := scratch[C.tchannel_bytes_t](new([]uint64), 2)
		first, second := &texts[0], &texts[1]
		C.tchannel_http_request_decode(pointer(bytes), C.size_t(len(bytes)), first, second, headers, capacity, count)
		method, url = string(view(*first)), string(view(*second))
	})
	return method, url, pairs
}

func encodeHTTPResponse(status int, reason string, pairs [][2]string) ([]byte, error) {
	return encodePairs(pairs, func(headers *C.tchannel_header_t, count C.size_t, buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return C.tchannel_http_response_encode(C.uint16_t(max(0, min(status, math.MaxUint16))), cText(reason), headers, count, buffer)
	})
}

func decodeHTTPResponse(bytes []byte) (status int, reason string, pairs [][2]string) {
	pairs = decodePairs(bytes, func(headers *C.tchannel_header_t, capacity C.size_t, count *C.size_t) {
		var code C.uint16_t
		text := &scratch[C.tchannel_bytes_t](new([]uint64), 1)[0]
		C.tchannel_http_response_decode(pointer(bytes), C.size_t(len(bytes)), &code, text, headers, capacity, count)
		status, reason = int(code), string(view(*text))
	})
	return status, reason, pairs
}
