//! The state machine: commands, the clock, and frames that are well-formed but in any order.

use arbitrary::{Arbitrary, Unstructured};
use bytes::Bytes;
use tchannel_core::*;

use crate::driver::{Driver, PEERS};
use crate::net::{ms, pattern};

const ROUTES: [(&str, &str); 9] = [
    ("raw", "echo"),
    ("raw", "stream"),
    ("json", "echo"),
    ("http", "echo"),
    ("thrift", "Echo::echo"),
    ("thrift", "Meta::health"),
    ("sthrift", "stream"),
    ("sthrift", "Echo::flow"),
    ("raw", "unknown"),
];
const HEADERS: [(&str, &str); 9] = [
    ("x", "y"),
    ("re", "ct"),
    ("re", "n"),
    ("se", "2"),
    ("sk", "k"),
    ("fd", "d"),
    ("rd", "echo"),
    ("cas", PEERS[0]),
    ("caf", PEERS[1]),
];

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Chunk {
    Empty,
    NoHeaders,
    Struct,
    Item,
    Long(u8),
}

#[derive(Arbitrary, Debug)]
enum Sent {
    Init { reply: bool },
    Request { flags: u8, route: u8, header: u8, ttl: u8, args: Option<(Chunk, Option<Chunk>)> },
    Response { flags: u8, failed: bool, args: (Chunk, Option<(Chunk, Chunk)>) },
    Continue { reply: bool, flags: u8, args: (Chunk, Option<Chunk>) },
    Cancel,
    Claim,
    Ping { reply: bool },
    Error(u8),
    Thrift { kind: u8, route: u8, body: Chunk },
    ThriftStream { kind: u8, route: u8, body: Chunk },
    Byte(u8),
}

/// The first number chooses among the connections, the calls or the requests.
#[derive(Arbitrary, Debug)]
enum Step {
    Accept,
    /// With the message's id.
    Read(u8, u8, Sent),
    HangUp(u8),
    Call {
        peer: Option<u8>,
        route: u8,
        header: u8,
        body: Chunk,
        streamed: bool,
        oneway: bool,
        parent: Option<u8>,
    },
    Ping(u8),
    Cancel(u8),
    Respond(u8, Chunk, bool),
    StartResponse(u8),
    Fail(u8),
    Write(u8, Chunk),
    Finish(u8),
    Take(u8),
    SetPeers(u8),
    Advertise,
    Wait(u8),
    Stall(bool),
    Close(u8),
}

impl Chunk {
    fn bytes(self) -> Bytes {
        match self {
            Self::Empty => Bytes::new(),
            Self::NoHeaders => Bytes::from_static(&[0, 0]),
            Self::Struct => Bytes::from_static(&[2, 0, 0, 1, 0]),
            Self::Item => Bytes::from_static(&[0, 0, 0, 1, 0]),
            Self::Long(len) => pattern(usize::from(len) * 5),
        }
    }
}

fn pick<T: Clone>(all: &[T], at: u8) -> Option<T> {
    all.get(usize::from(at) % all.len().max(1)).cloned()
}

fn sized(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[size_of::<usize>() - width..], bytes].concat()
}

fn chunks(all: impl IntoIterator<Item = Option<Chunk>>) -> Vec<u8> {
    all.into_iter().flatten().flat_map(|chunk| sized(2, &chunk.bytes())).collect()
}

fn ttheader(flags: u8, id: u32, numbers: &[(u8, &[u8])], payload: &[u8]) -> Vec<u8> {
    let mut blocks = vec![0, 0, 0x10, 0, numbers.len() as u8];
    blocks
        .extend(numbers.iter().flat_map(|(key, value)| [vec![0, *key], sized(2, value)].concat()));
    blocks.resize(blocks.len().next_multiple_of(4), 0);
    let size = [0, (blocks.len() / 4) as u8];
    sized(4, &[&[0x10, 0, 0, flags], &id.to_be_bytes(), &size[..], &blocks, payload].concat())
}

impl Sent {
    fn bytes(self, id: u32) -> Vec<u8> {
        let frame = |kind: u8, parts: &[&[u8]]| {
            let payload = parts.concat();
            let size = (16 + payload.len() as u16).to_be_bytes();
            [&size[..], &[kind, 0], &id.to_be_bytes(), &[0; 8], &payload].concat()
        };
        let method = |route| pick(&ROUTES, route).unwrap().1.rsplit(':').next().unwrap().as_bytes();
        let tracing = &[7; 25];
        match self {
            Self::Init { reply } => {
                let host = [sized(2, b"host_port"), sized(2, PEERS[0].as_bytes())].concat();
                frame(1 + u8::from(reply), &[&[0, 2, 0, 1], &host])
            }
            Self::Request { flags, route, header, ttl, args } => {
                let (scheme, endpoint) = pick(&ROUTES, route).unwrap();
                let (key, value) = pick(&HEADERS, header).unwrap();
                let texts = ["as", scheme, "cn", "peer", key, value];
                let headers = texts.map(|text| sized(1, text.as_bytes())).concat();
                let args = chunks([args.map(|args| args.0), args.and_then(|args| args.1)]);
                let (start, endpoint) = ([flags, 0, 0, 0, ttl], sized(2, endpoint.as_bytes()));
                frame(3, &[&start, tracing, b"\x04echo\x03", &headers, &[0], &endpoint, &args])
            }
            Self::Response { flags, failed, args: (first, rest) } => {
                let args = chunks([Some(first), rest.map(|rest| rest.0), rest.map(|rest| rest.1)]);
                frame(4, &[&[flags, failed.into()], tracing, &[0, 0], &args])
            }
            Self::Continue { reply, flags, args } => {
                frame(0x13 + u8::from(reply), &[&[flags, 0], &chunks([Some(args.0), args.1])])
            }
            Self::Cancel => frame(0xc0, &[&[0; 4], tracing, &[0, 0]]),
            Self::Claim => frame(0xc1, &[&[0, 0, 1, 0], tracing]),
            Self::Ping { reply } => frame(0xd0 + u8::from(reply), &[]),
            Self::Error(code) => frame(0xff, &[&[code], tracing, &sized(2, b"draining: \x1b")]),
            Self::Thrift { kind, route, body } => {
                let envelope = [&[0x80, 1, 0, 1 + kind % 4], &sized(4, method(route))[..]].concat();
                let payload = [&envelope[..], &id.to_be_bytes(), &body.bytes()].concat();
                ttheader(0, id, &[(6, b"echo")], &payload)
            }
            Self::ThriftStream { kind, route, body } => {
                let numbers = [(6, &b"echo"[..]), (9, method(route)), (27, &[b'1' + kind % 5])];
                ttheader(2, id, &numbers, &body.bytes())
            }
            Self::Byte(byte) => vec![byte],
        }
    }
}

impl Step {
    fn take(self, driver: &mut Driver) -> Option<()> {
        let (now, node) = (driver.now, &mut driver.node);
        let connection = |at| pick(&Vec::from_iter(driver.open.keys().copied()), at);
        let requests = Vec::from_iter(node.requests.iter().map(|request| request.id));
        let calls = driver.calls.iter().map(|id| StreamId::from(*id));
        let streams = Vec::from_iter(calls.chain(requests.iter().map(|id| (*id).into())));
        let args = |body: Chunk| Args { body: body.bytes().into(), ..Args::default() };
        match self {
            Self::Accept => _ = driver.accept(),
            Self::Read(at, id, sent) => {
                let id = if id == u8::MAX { u32::MAX } else { u32::from(id % 6) };
                driver.read(connection(at)?, &sent.bytes(id));
            }
            Self::HangUp(at) => node.channel.handle_closed(now, connection(at)?, None),
            Self::Call { peer, route, header, body, streamed, oneway, parent } => {
                let ((scheme, endpoint), (key, value)) =
                    (pick(&ROUTES, route)?, pick(&HEADERS, header)?);
                let call = Call {
                    service: "echo".into(),
                    endpoint: endpoint.into(),
                    scheme: Scheme(scheme.into()),
                    args: args(body),
                    peer: peer.and_then(|at| pick(&PEERS, at)).map(Name::from),
                    timeout: Some(ms(500)),
                    transport: TransportHeaders(vec![(key.into(), value.into())]),
                    parent: parent
                        .and_then(|at| node.requests.get(usize::from(at)))
                        .map(Request::as_parent),
                    streamed,
                    oneway,
                    ..Call::default()
                };
                driver.call(call);
            }
            Self::Ping(at) => driver.calls.extend(node.channel.ping(
                now,
                Some(pick(&PEERS, at)?.into()),
                Some(ms(500)),
            )),
            Self::Cancel(at) => node.channel.cancel(now, pick(&driver.calls, at)?),
            Self::Respond(at, body, failed) => {
                let response = Response { args: args(body), failed, ..Response::default() };
                node.channel.respond(now, pick(&requests, at)?, response);
            }
            Self::StartResponse(at) => {
                node.channel.start_response(now, pick(&requests, at)?, Response::default())
            }
            Self::Fail(at) => {
                node.channel.fail(now, pick(&requests, at)?, ErrorCode::Busy.with("no"))
            }
            Self::Write(at, chunk) => {
                _ = node.channel.write(now, pick(&streams, at)?, chunk.bytes().into())
            }
            Self::Finish(at) => node.channel.finish(now, pick(&streams, at)?),
            Self::Take(at) => _ = node.take_chunks(now, pick(&streams, at)?),
            Self::SetPeers(bits) => {
                let chosen = PEERS.iter().enumerate().filter(|(at, _)| bits >> at & 1 == 1);
                let peers = Vec::from_iter(chosen.map(|(_, peer)| Name::from(*peer)));
                _ = node.channel.set_peers(now, Some("echo").filter(|_| bits < 128), &peers);
            }
            Self::Advertise => driver.calls.extend(node.channel.advertise(
                now,
                None,
                &[PEERS[0].into()],
                Some(ms(500)),
            )),
            Self::Wait(root) => driver.wait(u64::from(root).pow(2)),
            Self::Stall(stalled) => driver.stalled = stalled,
            Self::Close(millis) => node.channel.close(now, Some(ms(millis.into()))),
        }
        Some(())
    }
}

pub fn check(data: &[u8]) {
    let mut data = Unstructured::new(data);
    let mut driver = Driver::new(data.arbitrary().unwrap_or(0));
    let tells = std::env::var_os("FUZZ_CORPUS").is_none();
    while !data.is_empty()
        && let Ok((step, batched)) = data.arbitrary::<(Step, bool)>()
    {
        if tells {
            eprintln!("{step:?}, batched: {batched}");
        }
        step.take(&mut driver);
        if !batched {
            driver.turn();
        }
    }
    driver.finish();
}
