package tchannel

// An IDL loaded at run time, and conversion between JSON and Thrift by its types.

// #include <stdlib.h>
// #include <tchannel.h>
import "C"

import (
	"runtime"
	"unsafe"
)

// ThriftProtocol is a way of writing Thrift values as bytes.
type ThriftProtocol int

// The Thrift protocols. TChannel uses the binary one.
const (
	ThriftBinary  ThriftProtocol = 0
	ThriftCompact ThriftProtocol = 1
)

// IDL is a Thrift IDL file with its includes, which converts between JSON and Thrift. It is safe for
// concurrent use.
//
// A type is named "Item", "include.Item", "Service::method_args" or "Service::method_result". Every
// failure is an [ErrBadRequest] that names the line or the field at fault.
type IDL struct{ c *C.tchannel_idl_t }

// IDLOptions are the settings of an [IDL]. A zero field has its default.
type IDLOptions struct {
	// IncludePaths are searched for an include that is not beside its file.
	IncludePaths []string
	// MaxThriftDepth is how deeply values may nest, up to 256. Default: 64.
	MaxThriftDepth int
	// MaxThriftExpansion lets decoded values take 32 MiB plus this many times the length of their
	// bytes. Default: 64.
	MaxThriftExpansion int
}

// LoadIDL reads the file at path, and the files that it includes. options may be nil.
func LoadIDL(path string, options *IDLOptions) (*IDL, error) {
	if options == nil {
		options = &IDLOptions{}
	}
	folders := make([]*C.char, len(options.IncludePaths))
	for i, folder := range options.IncludePaths {
		folders[i] = C.CString(folder)
		defer C.free(unsafe.Pointer(folders[i]))
	}
	idl := &IDL{}
	err := check(func() C.tchannel_status_t {
		status := C.tchannel_idl_new(cText(path), unsafe.SliceData(folders), C.size_t(len(folders)), &idl.c)
		if status == C.TCHANNEL_OK && options.MaxThriftDepth != 0 {
			status = C.tchannel_idl_set_max_thrift_depth(idl.c, C.size_t(options.MaxThriftDepth))
		}
		if status == C.TCHANNEL_OK && options.MaxThriftExpansion != 0 {
			status = C.tchannel_idl_set_max_thrift_expansion(idl.c, C.size_t(max(options.MaxThriftExpansion, 0)))
		}
		return status
	})
	runtime.AddCleanup(idl, func(c *C.tchannel_idl_t) { C.tchannel_idl_free(c) }, idl.c)
	if err != nil {
		return nil, err
	}
	return idl, nil
}

// ToThrift returns the Thrift bytes for the JSON text of a value of the named type.
func (idl *IDL) ToThrift(typeName string, json []byte, protocol ThriftProtocol) ([]byte, error) {
	defer runtime.KeepAlive(idl)
	return takeBuffer(func(buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return C.tchannel_idl_to_thrift(idl.c, cText(typeName), pointer(json), C.size_t(len(json)), C.tchannel_thrift_protocol_t(protocol), buffer)
	})
}

// ToJSON returns the JSON text for the Thrift bytes of a value of the named type.
func (idl *IDL) ToJSON(typeName string, thrift []byte, protocol ThriftProtocol) ([]byte, error) {
	defer runtime.KeepAlive(idl)
	return takeBuffer(func(buffer **C.tchannel_buffer_t) C.tchannel_status_t {
		return C.tchannel_idl_to_json(idl.c, cText(typeName), pointer(thrift), C.size_t(len(thrift)), C.tchannel_thrift_protocol_t(protocol), buffer)
	})
}

// PublishIDL offers idl to callers through Meta::thriftIDL. [ForService] chooses the service.
func (c *Channel) PublishIDL(idl *IDL, options ...RegisterOption) error {
	defer runtime.KeepAlive(idl)
	r := route{service: c.name}
	for _, option := range options {
		option(&r)
	}
	err := c.closedError()
	c.withEngine(func(e *engine) {
		err = check(func() C.tchannel_status_t { return C.tchannel_engine_publish_idl(e.c, cText(r.service), idl.c) })
	})
	return err
}
