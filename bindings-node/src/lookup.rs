//! Reads a peer file or resolves a DNS name on a thread of its own. `lib/lookups.js` limits how
//! many such threads run.
//!
//! Node's `fs` and `dns.lookup` use libuv's pool of four threads, of which DNS gets two. A few
//! lookups that hang there would block those modules for the whole program, and its exit too.

use std::net::ToSocketAddrs;
use std::{fs, io, thread};

use napi::bindgen_prelude::{Buffer, Either, Function};
use napi::threadsafe_function::ThreadsafeFunctionCallMode;
use napi_derive::napi;

/// The answer, or the message of the error.
type Outcome = Either<Buffer, String>;

/// Calls `done` with the file's content or the host's addresses. A running lookup does not keep the
/// process alive. Throws if no thread can be started.
#[napi(catch_unwind)]
pub fn look_up(is_file: bool, name: String, done: Function<'_, Outcome, ()>) -> napi::Result<()> {
    let done = done.build_threadsafe_function::<Outcome>().weak::<true>().build()?;
    thread::Builder::new().name("tchannel-lookup".into()).spawn(move || {
        let outcome = match if is_file { fs::read(name) } else { resolve(&name) } {
            Ok(answer) => Either::A(answer.into()),
            Err(error) => Either::B(error.to_string()),
        };
        done.call(outcome, ThreadsafeFunctionCallMode::NonBlocking);
    })?;
    Ok(())
}

/// The host's IP addresses, one on each line.
fn resolve(host: &str) -> io::Result<Vec<u8>> {
    let addresses = (host, 0).to_socket_addrs()?.map(|address| address.ip().to_string());
    Ok(Vec::from_iter(addresses).join("\n").into_bytes())
}
