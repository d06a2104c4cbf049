module tchannel-rs/tchannel

go 1.24
