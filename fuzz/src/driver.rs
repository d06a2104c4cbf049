//! One channel with small limits, whose peers the fuzzer plays. Whatever they send, each call ends
//! once, all that the channel writes is well-formed, and no state is left.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use bytes::Bytes;
use tchannel_core::tchannel::frame::Frame;
use tchannel_core::trace::{Settings, Tracer};
use tchannel_core::*;

use crate::net::{Node, ms};

/// Jitter depends on the time, so one run of the fuzzer keeps to one start.
static START: LazyLock<Instant> = LazyLock::new(Instant::now);
const ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 1);

pub const PEERS: [&str; 7] = [
    "127.0.0.1:2",
    "127.0.0.1:3",
    "ttheader://127.0.0.1:4",
    "ttheader://127.0.0.1:4?multiplex",
    "ttheader://127.0.0.1:4?compact&unframed&zlib&crc32c",
    "framed://127.0.0.1:4?compact",
    "buffered://127.0.0.1:4",
];

pub struct Driver {
    pub now: Instant,
    pub node: Node,
    pub calls: Vec<CallId>,
    /// The connections, with all that was written to each.
    pub open: BTreeMap<ConnectionId, Vec<u8>>,
    /// Nothing is written while this is set.
    pub stalled: bool,
}

impl Driver {
    /// The bits of `mode` turn on relaying, tracing and early claims.
    pub fn new(mode: u8) -> Self {
        let mut config = Config::new(if mode & 1 == 0 { "echo" } else { "router" });
        (config.relays, config.claim_at_start) = (mode & 1 != 0, mode & 4 != 0);
        (config.max_message_bytes, config.max_inbound_calls) = (1000, 4);
        (config.max_connection_buffer_bytes, config.max_channel_buffer_bytes) = (2000, 4000);
        (config.max_unsent_bytes, config.max_unread_bytes) = (500, 500);
        (config.max_pool_connections, config.circuit_min_calls) = (2, 2);
        config.set_text("claim_peers", "127.0.0.1").unwrap();
        config.tracer.store((mode & 2 != 0).then(|| Arc::new(tracer())));
        let mut node = Node::new(config);
        node.channel.register(None, Some((Scheme::HTTP, "echo"))).unwrap();
        node.channel.handle_listening(ADDRESS);
        node.channel
            .set_peers(*START, Some("echo"), &[0, 1, 2].map(|at| PEERS[at].into()))
            .unwrap();
        Self { now: *START, node, calls: Vec::new(), open: BTreeMap::new(), stalled: false }
    }

    pub fn accept(&mut self) -> ConnectionId {
        let id = self.node.channel.handle_accepted(self.now, ADDRESS, ADDRESS);
        self.open.insert(id, Vec::new());
        id
    }

    pub fn call(&mut self, call: Call) {
        self.calls.extend(self.node.channel.call(self.now, call));
    }

    pub fn read(&mut self, id: ConnectionId, bytes: &[u8]) {
        self.node.channel.handle_read(self.now, id, Bytes::copy_from_slice(bytes));
    }

    /// Acts on events and writes, until there is no more to do. Every dial succeeds.
    pub fn turn(&mut self) {
        loop {
            match self.node.socket_event() {
                Some(Event::Connect(id, ..)) => {
                    self.open.insert(id, Vec::new());
                    self.node.channel.handle_connected(self.now, id, ADDRESS);
                }
                Some(Event::Close(id)) => self.open.remove(&id).into_iter().for_each(check_output),
                Some(_) => {}
                None if self.stalled => return,
                None => {
                    let Some(id) = self.node.channel.poll_writable() else { return };
                    while let Some(output) = self.node.channel.poll_output(self.now, id) {
                        let written = self.open.entry(id).or_default();
                        written.extend(std::mem::take(output).into_bytes());
                    }
                }
            }
        }
    }

    pub fn wait(&mut self, millis: u64) {
        self.now += ms(millis);
        self.node.channel.handle_timeout(self.now);
        self.turn();
    }

    /// The peers hang up, and the channel closes.
    pub fn finish(mut self) {
        self.stalled = false;
        self.turn();
        for round in 0.. {
            let Some(id) = self.open.keys().next() else { break };
            assert!(round < 10_000, "the channel dials for ever");
            self.node.channel.handle_closed(self.now, *id, None);
            self.turn();
        }
        // Closing would end them too, and hide a call that nothing else does.
        self.wait(1000);
        assert_eq!(self.node.outcomes.len(), self.calls.len());
        self.node.channel.close(self.now, Some(ms(1)));
        self.wait(60_000);
        assert!(self.node.closed);
        assert_eq!(self.node.channel.load(), Load::default());
        assert!(!self.node.logs.iter().any(|line| line.contains(char::is_control)));
    }
}

fn tracer() -> Tracer {
    let tracer = Tracer::new(Settings {
        instance: "instance".into(),
        sample_rate: 1.0,
        max_spans: 3,
        max_queued_segments: 4,
        seed: 1,
        clock: (*START, 1_000_000),
        wake: Box::new(|| {}),
    });
    tracer.set_default_service("service");
    tracer.set_instance_id(1);
    tracer
}

fn check_output(written: Vec<u8>) {
    if written.len() >= 8 && ttheader::deframer::recognizes(&written[..8]) {
        let mut deframer = ttheader::deframer::Deframer::new(&Config::new("peer"));
        deframer.push(written.into());
        while let Some(message) = deframer.next_message().unwrap() {
            message.verify().unwrap();
        }
    } else {
        let mut deframer = tchannel::deframer::Deframer::default();
        deframer.push(written.into());
        while let Some(frame) = deframer.next_frame().unwrap() {
            Frame::decode(frame).unwrap();
        }
    }
}
