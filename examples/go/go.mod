module examples

go 1.24

require tchannel-rs/tchannel v0.1.0

replace tchannel-rs/tchannel => ../../bindings-go
