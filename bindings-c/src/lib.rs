//! libtchannel. The comments on exported items become `include/tchannel.h`, whose opening (in
//! `cbindgen.toml`) states the safety contract of every function once.

#![allow(non_camel_case_types, unsafe_op_in_unsafe_fn, clippy::missing_safety_doc)]

mod allocator;

mod status;

mod pointers;

mod config;

mod call;

mod request;

mod response;

mod channel;

mod stream;

mod thread;

mod event;

mod engine;

mod engine_stream;

mod thrift;

mod http;

mod tracing;

mod business;

mod fleet;

mod middleware;
