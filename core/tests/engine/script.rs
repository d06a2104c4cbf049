//! A scripted peer. It builds frames by hand, with none of the engine's encoders.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tchannel_core::tchannel::deframer::Deframer;
use tchannel_core::tchannel::frame::{Control, Frame};
use tchannel_core::*;

use crate::net::{Node, SERVER, echo_call};

pub const RAW: &[(&str, &str)] = &[("as", "raw"), ("cn", "script")];

pub fn frame(kind: u8, id: u32, payload: &[u8]) -> Vec<u8> {
    let size = u16::try_from(16 + payload.len()).unwrap();
    [&size.to_be_bytes()[..], &[kind, 0], &id.to_be_bytes(), &[0; 8], payload].concat()
}

pub fn chunks(chunks: &[&[u8]]) -> Vec<u8> {
    chunks.iter().flat_map(|chunk| [&(chunk.len() as u16).to_be_bytes(), *chunk].concat()).collect()
}

pub fn init(kind: u8, version: u16, headers: &[(&str, &str)]) -> Vec<u8> {
    let texts: Vec<_> = headers.iter().flat_map(|(k, v)| [k.as_bytes(), v.as_bytes()]).collect();
    let count = headers.len() as u16;
    frame(kind, 1, &[&version.to_be_bytes()[..], &count.to_be_bytes(), &chunks(&texts)].concat())
}

fn header_block(headers: &[(&str, &str)]) -> Vec<u8> {
    let texts = headers.iter().flat_map(|(key, value)| [key, value]);
    let texts = texts.flat_map(|text| [&[text.len() as u8], text.as_bytes()].concat());
    [headers.len() as u8].into_iter().chain(texts).collect()
}

/// A `call req` to the service `echo` with a ttl of a second. `rest` starts at the checksum type.
pub fn call_req(id: u32, flags: u8, headers: &[(&str, &str)], rest: &[u8]) -> Vec<u8> {
    let ttl = 1000u32.to_be_bytes();
    frame(
        3,
        id,
        &[&[flags][..], &ttl, &[7; 25], b"\x04echo", &header_block(headers), rest].concat(),
    )
}

pub fn call_res(id: u32, flags: u8, rest: &[u8]) -> Vec<u8> {
    frame(4, id, &[&[flags, 0][..], &[0; 25], &header_block(&[]), rest].concat())
}

pub fn continued(kind: u8, id: u32, flags: u8, rest: &[u8]) -> Vec<u8> {
    frame(kind, id, &[&[flags], rest].concat())
}

pub fn error_frame(id: u32, code: u8, message: &str) -> Vec<u8> {
    frame(0xff, id, &[&[code][..], &[0; 25], &chunks(&[message.as_bytes()])].concat())
}

/// Chunks without a checksum.
pub fn unchecked(args: &[&[u8]]) -> Vec<u8> {
    [&[0][..], &chunks(args)].concat()
}

pub fn good_request(id: u32) -> Vec<u8> {
    call_req(id, 0, RAW, &unchecked(&[b"echo", b"", b"body"]))
}

/// One of our channels, with a connection whose far end the test plays.
pub struct Script {
    pub now: Instant,
    pub node: Node,
    pub connection: ConnectionId,
    pub socket_events: Vec<Event>,
    deframer: Deframer,
}

impl Script {
    pub fn accepted(config: Config) -> Self {
        let mut script = Self::unconnected(config);
        script.accept();
        script
    }

    /// A server that has shaken hands with a client written in `language`.
    pub fn server(config: Config, language: &str) -> Self {
        let mut script = Self::accepted(config);
        script.send(&init(1, 2, &[("tchannel_language", language)]));
        assert!(matches!(script.frames()[..], [(1, Frame::Control(Control::InitRes(_)))]));
        script
    }

    /// A client that has dialed and sent its `init req`, for a call that will get the id 2.
    pub fn dialed(config: Config) -> (Self, CallId) {
        Self::dialed_for(config, echo_call(SERVER, "body"))
    }

    pub fn dialed_for(config: Config, call: Call) -> (Self, CallId) {
        let (mut script, call) = Self::connected_for(config, call);
        assert!(matches!(script.frames()[..], [(1, Frame::Control(Control::InitReq(_)))]));
        (script, call)
    }

    pub fn connected_for(config: Config, call: Call) -> (Self, CallId) {
        let mut script = Self::unconnected(config);
        let call = script.node.channel.call(script.now, call).unwrap();
        let Some(Event::Connect(id, ..)) = script.node.socket_event() else { panic!("no dial") };
        script.connection = id;
        script.node.channel.handle_connected(script.now, id, "127.0.0.1:30000".parse().unwrap());
        (script, call)
    }

    /// A client whose call 2 has gone to a server with these init headers.
    pub fn client(headers: &[(&str, &str)]) -> (Self, CallId) {
        let (mut script, call) = Self::dialed(Config::new("echo"));
        script.send(&init(2, 2, headers));
        assert!(matches!(script.frames()[..], [(2, Frame::CallReq(..))]));
        (script, call)
    }

    fn unconnected(config: Config) -> Self {
        let (socket_events, deframer) = Default::default();
        let (now, node) = (Instant::now(), Node::new(config));
        Self { now, node, connection: ConnectionId(0), socket_events, deframer }
    }

    /// Goes on with a new connection, and returns the one before.
    pub fn accept(&mut self) -> ConnectionId {
        let [local, remote] = ["127.0.0.1:2000", "127.0.0.1:30000"].map(|a| a.parse().unwrap());
        let id = self.node.channel.handle_accepted(self.now, local, remote);
        std::mem::replace(&mut self.connection, id)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.node.channel.handle_read(self.now, self.connection, Bytes::copy_from_slice(bytes));
        self.take_events();
    }

    pub fn advance(&mut self, by: Duration) {
        self.now += by;
        self.node.channel.handle_timeout(self.now);
        self.take_events();
    }

    pub fn take_events(&mut self) {
        while let Some(event) = self.node.socket_event() {
            self.socket_events.push(event);
        }
    }

    /// All that the channel has to write.
    pub fn output(&mut self) -> Vec<u8> {
        self.take_events();
        let mut bytes = Vec::new();
        while let Some(output) = self.node.channel.poll_output(self.now, self.connection) {
            bytes.extend(std::mem::take(output).into_bytes());
        }
        self.take_events();
        bytes
    }

    /// The same, as TChannel's frames.
    pub fn frames(&mut self) -> Vec<(u32, Frame)> {
        let output = self.output();
        self.deframer.push(output.into());
        let raw = std::iter::from_fn(|| self.deframer.next_frame().unwrap());
        raw.map(|raw| (raw.id, Frame::decode(raw).unwrap())).collect()
    }

    /// Checks that the channel writes one frame: this error.
    #[track_caller]
    pub fn expect_error(&mut self, id: u32, code: ErrorCode, text: &str) {
        match &self.frames()[..] {
            [(got, Frame::Control(Control::Error { error, .. }))] => {
                assert_eq!((*got, error.code()), (id, code), "{error}");
                assert!(error.message().contains(text), "{error}");
            }
            frames => panic!("expected one error frame ({text}), got {frames:?}"),
        }
    }

    /// Checks that the connection still serves a call.
    #[track_caller]
    pub fn expect_service(&mut self) {
        self.send(&good_request(4242));
        self.node.echo_all(self.now);
        assert!(matches!(self.frames()[..], [(4242, Frame::CallRes(..))]));
        self.node.assert_idle();
    }
}
