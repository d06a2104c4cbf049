//! `tchannel._native`: the engine in Python's types. `_driver.py` runs it on an event loop, and
//! `_native.pyi` describes it.

#![forbid(unsafe_code)]

mod config;
mod convert;
mod engine;
mod event;
mod http;
mod thrift;
mod thrift_values;
mod tracing;

use std::ffi::OsString;

use pyo3::prelude::*;

#[pyfunction]
fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| tchannel_cli::run(arguments))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("VERSION", tchannel_core::VERSION)?;
    module.add("HAS_TRACING", tchannel_core::HAS_TRACING)?;
    module.add_class::<config::Config>()?;
    module.add_class::<engine::Engine>()?;
    module.add_class::<event::Inbound>()?;
    module.add_class::<tracing::Span>()?;
    module.add_class::<tracing::Tracing>()?;
    module.add_class::<thrift::Idl>()?;
    module.add_class::<thrift::Types>()?;
    module.add_function(wrap_pyfunction!(thrift::encode_headers, module)?)?;
    module.add_function(wrap_pyfunction!(thrift::decode_headers, module)?)?;
    module.add_function(wrap_pyfunction!(thrift::encode_business_error, module)?)?;
    module.add_function(wrap_pyfunction!(thrift::decode_business_error, module)?)?;
    module.add_function(wrap_pyfunction!(http::encode_http_request, module)?)?;
    module.add_function(wrap_pyfunction!(http::encode_http_response, module)?)?;
    module.add_function(wrap_pyfunction!(http::decode_http_request, module)?)?;
    module.add_function(wrap_pyfunction!(http::decode_http_response, module)?)?;
    module.add_function(wrap_pyfunction!(config::check_route, module)?)?;
    module.add_function(wrap_pyfunction!(config::check_peers, module)?)?;
    module.add_function(wrap_pyfunction!(convert::set_header, module)?)?;
    module.add_function(wrap_pyfunction!(config::listen_address, module)?)?;
    module.add_function(wrap_pyfunction!(run_command, module)?)?;
    module.add_function(wrap_pyfunction!(convert::printable, module)?)
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
