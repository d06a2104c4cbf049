//! The bytes of a connection, as a server, a router or a client reads them.
//!
//! An input's first byte has the driver's mode, and above it which call a client has made, if any.
//! The second says how long each read is.

use std::fmt::Debug;

use bytes::Bytes;
use tchannel_core::scheme::thrift::encode_headers;
use tchannel_core::tchannel::frame::Frame;
use tchannel_core::*;

use crate::driver::{Driver, PEERS};
use crate::net::echo_call;

/// A peer, a scheme and an endpoint.
type Route = (usize, &'static str, &'static str);

const TCHANNEL: &[Route] = &[
    (0, "raw", "echo"),
    (0, "json", "echo"),
    (0, "raw", "stream"),
    (0, "thrift", "Echo::echo"),
    (0, "thrift", "Meta::health"),
    (0, "sthrift", "Echo::flow"),
];
const TTHEADER: &[Route] = &[
    (2, "thrift", "Echo::echo"),
    (3, "thrift", "Meta::thriftIDL"),
    (4, "thrift", "Echo::echo"),
    (5, "thrift", "Meta::health"),
    (6, "thrift", "Echo::echo"),
    (2, "sthrift", "Echo::flow"),
];

/// Makes the call, and returns its connection.
fn dial(driver: &mut Driver, (peer, scheme, endpoint): Route) -> ConnectionId {
    let streamed = matches!(endpoint, "stream" | "Echo::flow");
    let mut call = echo_call(0, if scheme == "json" { &b"{}"[..] } else { &[0] });
    call.args.headers = match scheme {
        "thrift" => encode_headers([("key", "value"), ("RPC_PERSIST_K", "v")]).unwrap().into(),
        _ => Bytes::from_static(if scheme == "json" { br#"{"sw8":"1"}"# } else { b"" }).into(),
    };
    let (peer, scheme) = (Some(PEERS[peer].into()), Scheme(scheme.into()));
    driver.call(Call { peer, scheme, endpoint: endpoint.into(), streamed, ..call });
    driver.node.channel.finish(driver.now, driver.calls[0].into());
    driver.turn();
    *driver.open.keys().next().unwrap()
}

fn feed(driver: &mut Driver, id: ConnectionId, bytes: &[u8]) {
    driver.read(id, bytes);
    driver.turn();
    for request in std::mem::take(&mut driver.node.requests) {
        let response = Response { args: request.args, ..Response::default() };
        driver.node.channel.respond(driver.now, request.id, response);
    }
    driver.turn();
}

/// `parse` gives all that some reads hold, which must not depend on where they are cut.
fn check<T: Debug + PartialEq>(routes: &[Route], data: &[u8], parse: fn(&[u8], usize) -> T) {
    let [mode, cut, bytes @ ..] = data else { return };
    let len = 1 + usize::from(*cut).pow(2) / 16;
    assert_eq!(parse(bytes, len), parse(bytes, usize::MAX));
    let mut driver = Driver::new(*mode);
    let id = match routes.get(usize::from(mode >> 4)) {
        Some(route) => dial(&mut driver, *route),
        None => driver.accept(),
    };
    bytes.chunks(len).for_each(|read| feed(&mut driver, id, read));
    driver.finish();
}

pub fn check_tchannel(data: &[u8]) {
    check(TCHANNEL, data, |bytes, len| {
        let (mut deframer, mut found) = (tchannel::deframer::Deframer::default(), Vec::new());
        for read in bytes.chunks(len) {
            deframer.push(Bytes::copy_from_slice(read));
            while let Some(frame) = deframer.next_frame().transpose() {
                let Ok(frame) = frame else { return (found, false) };
                found.push(Frame::decode(frame).ok().map(|frame| match frame {
                    Frame::Control(control) => control.encode(0),
                    Frame::CallReq(_, fragment)
                    | Frame::CallRes(_, fragment)
                    | Frame::CallReqContinue(fragment)
                    | Frame::CallResContinue(fragment) => fragment.chunks.into_bytes(),
                }));
            }
        }
        (found, true)
    });
}

pub fn check_ttheader(data: &[u8]) {
    check(TTHEADER, data, |bytes, len| {
        let mut config = Config::new("echo");
        config.max_message_bytes = 100_000;
        let (mut deframer, mut found) = (ttheader::deframer::Deframer::new(&config), Vec::new());
        for read in bytes.chunks(len) {
            deframer.push(Bytes::copy_from_slice(read));
            while let Some(message) = deframer.next_message().transpose() {
                let Ok(message) = message else { return (found, false) };
                found.push((message.len, message.payload));
            }
        }
        (found, true)
    });
}

/// Both directions of each route's call, traced and not.
fn conversations(routes: &[Route]) -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (at, mode) in (0..routes.len()).flat_map(|at| [(at, 0), (at, 2)]) {
        let [mut client, mut server] = [mode; 2].map(Driver::new);
        let ids = [dial(&mut client, routes[at]), server.accept()];
        let mut said = [vec![0xf0 | mode, 255], vec![(at as u8) << 4 | mode, 255]];
        let mut ends = [client, server];
        for from in [0, 1, 0, 1] {
            let written = ends[from].open.get(&ids[from]).cloned().unwrap_or_default();
            let new = written.get(said[from].len() - 2..).unwrap_or_default();
            feed(&mut ends[1 - from], ids[1 - from], new);
            said[from].extend(new);
        }
        assert!(said.iter().all(|bytes| bytes.len() > 16), "{:?} says nothing", routes[at]);
        seeds.extend(said);
    }
    seeds
}

pub fn tchannel_seeds() -> Vec<Vec<u8>> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../core/tests/engine/captures");
    let captures = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let captures = captures.filter(|path| path.to_string_lossy().ends_with("client.bin"));
    let captures = captures.map(|path| [vec![0xf0, 255], std::fs::read(path).unwrap()].concat());
    captures.chain(conversations(TCHANNEL)).collect()
}

pub fn ttheader_seeds() -> Vec<Vec<u8>> {
    conversations(TTHEADER)
}
