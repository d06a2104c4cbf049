module examples

go 1.24

require tchannel-rs/tchannel v0.1.0

require github.com/apache/thrift v0.17.0 // indirect

replace tchannel-rs/tchannel => ../../bindings-go
