//! Every fuzz target in one program; `FUZZ_TARGET` chooses. `run.sh` builds and runs it.

#![no_main]

mod connection;
mod driver;
#[path = "../../core/tests/engine/net.rs"]
#[allow(dead_code)]
mod net;
mod texts;
mod thrift;
mod wire;

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs};

use tchannel_core::thrift::Protocol::{Binary, Compact};

/// What checks one input, and what makes the inputs to start from.
type Target = (fn(&[u8]), fn() -> Vec<Vec<u8>>);

static TARGET: LazyLock<Target> =
    LazyLock::new(|| match &*env::var("FUZZ_TARGET").unwrap_or_default() {
        "connection" => (connection::check, Vec::new),
        "tchannel" => (wire::check_tchannel, wire::tchannel_seeds),
        "ttheader" => (wire::check_ttheader, wire::ttheader_seeds),
        "binary" => (|data| thrift::check_values(Binary, data), || thrift::value_seeds(Binary)),
        "compact" => (|data| thrift::check_values(Compact, data), || thrift::value_seeds(Compact)),
        "idl" => (thrift::check_idl, thrift::idl_seeds),
        "http" => (texts::check_http, texts::http_seeds),
        "sw" => (texts::check_trace_headers, texts::trace_header_seeds),
        other => panic!("no target is called {other:?}; see run.sh"),
    });

fn sow() {
    let Some(corpus) = env::var_os("FUZZ_CORPUS").map(PathBuf::from) else { return };
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in TARGET.1().into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |data: &[u8]| TARGET.0(data));
