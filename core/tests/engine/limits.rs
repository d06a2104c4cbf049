//! What peers that connect, stay silent or talk nonsense can cost a server, and what a frozen one can
//! cost a router's callers.

use std::time::{Duration, Instant};

use tchannel_core::*;

use crate::net::*;
use crate::script::*;

struct Server {
    node: Node,
    now: Instant,
}

impl Server {
    fn new(options: &[(&str, f64)]) -> Self {
        let mut config = Config::new("echo");
        config.keepalive_interval = Duration::ZERO;
        for (name, value) in options {
            config.set_number(name, *value, Duration::from_secs(1)).unwrap();
        }
        Self { node: Node::new(config), now: Instant::now() }
    }

    fn accept(&mut self) -> ConnectionId {
        self.now += ms(1);
        let address = ADDRESSES[CLIENT].parse().unwrap();
        self.node.channel.handle_accepted(self.now, address, address)
    }

    fn read(&mut self, id: ConnectionId, bytes: impl Into<bytes::Bytes>) {
        self.now += ms(1);
        self.node.channel.handle_read(self.now, id, bytes.into());
        while self.node.channel.poll_output(self.now, id).map(std::mem::take).is_some() {}
    }

    /// The connections that are closed by then.
    fn closed_after(&mut self, time: Duration) -> Vec<ConnectionId> {
        self.now += time;
        self.node.channel.handle_timeout(self.now);
        let events = std::iter::from_fn(|| self.node.socket_event());
        events
            .filter_map(|event| if let Event::Close(id) = event { Some(id) } else { None })
            .collect()
    }
}

#[test]
fn a_connection_that_sends_nothing_has_first_byte_timeout() {
    for (options, seconds, named) in [
        (&[][..], 600, "first_byte_timeout (600s)"),
        (&[("handshake_timeout", 5.0)], 5, "handshake_timeout (5s)"),
        (&[("handshakeTimeout", 2.0)], 2, "handshake_timeout (2s)"),
        (&[("handshake_timeout", 2.0), ("first_byte_timeout", 9.0)], 9, "first_byte_timeout (9s)"),
    ] {
        let mut server = Server::new(options);
        let id = server.accept();
        assert_eq!(server.closed_after(ms(1000 * seconds - 1)), []);
        assert_eq!(server.closed_after(ms(1)), [id]);
        assert!(server.node.logs[0].contains(named), "{:?}", server.node.logs);
    }
}

#[test]
fn from_its_first_byte_a_connection_has_handshake_timeout() {
    let mut server = Server::new(&[]);
    let id = server.accept();
    assert_eq!(server.closed_after(ms(300_000)), []);
    server.read(id, "\0");
    assert_eq!(server.closed_after(ms(4000)), []);
    server.read(id, "\x20");
    assert_eq!(server.closed_after(ms(1000)), [id]);
}

#[test]
fn past_max_connections_the_longest_silent_idle_one_goes() {
    let mut server = Server::new(&[("max_connections", 3.0)]);
    let [busy, talks, silent] = [(); 3].map(|()| server.accept());
    server.read(busy, [init(1, 2, &[]), good_request(2)].concat());
    server.read(talks, init(1, 2, &[]));

    let first = server.accept();
    assert_eq!(server.closed_after(ms(0)), [silent]);
    let second = server.accept();
    assert_eq!(server.closed_after(ms(0)), [talks]);
    assert!(server.node.logs[0].contains("max_connections (3)"), "{:?}", server.node.logs);

    for id in [first, second] {
        server.read(id, [init(1, 2, &[]), good_request(2)].concat());
    }
    let refused = server.accept();
    assert_eq!(server.closed_after(ms(0)), [refused]);
    assert_eq!((server.node.requests.len(), server.node.cancelled.len()), (3, 0));

    server.node.channel.handle_closed(server.now, busy, None);
    server.accept();
    assert_eq!(server.closed_after(ms(0)), [busy]);
}

#[test]
fn stray_probes_cause_few_log_lines_and_the_rest_are_counted() {
    let mut server = Server::new(&[]);
    for _ in 0..500 {
        let id = server.accept();
        server.read(id, "GET / HTTP/1.1\r\n\r\n");
    }
    server.closed_after(ms(0));
    assert_eq!(server.node.logs.len(), 150);
    server.closed_after(ms(10_000));
    assert!(matches!(&server.node.logs[150..], [line] if line.starts_with("350 more log lines")));
    assert_eq!(server.node.channel.load(), Load::default());
}

#[test]
fn a_router_ejects_a_frozen_backend_however_short_the_deadlines() {
    const ROUTER: usize = 1;
    const FROZEN: usize = 2;
    for protocol in ["", "ttheader://"] {
        let mut net = Net::<5>::of(|side, config| {
            config.relays = side == ROUTER;
            config.name = if side == ROUTER { "router" } else { "echo" }.into();
        });
        let peers = [2, 3, 4].map(|side| Name::from(format!("{protocol}{}", ADDRESSES[side])));
        net.nodes[ROUTER].channel.set_peers(net.now, Some("echo"), &peers).unwrap();
        let call = Call { timeout: Some(ms(20)), ..crate::ttheader::thrift_call("*", b"x") };
        let lost_of = |net: &mut Net<5>, count| {
            let one = |_: &_| {
                let id = net.call(CLIENT, call.clone());
                net.settle_echoing();
                net.advance(ms(25));
                net.nodes[CLIENT].outcome(id).is_err()
            };
            (0..count).filter(one).count()
        };
        assert_eq!(lost_of(&mut net, 30), 0);
        net.stalled[FROZEN] = true;
        assert!((5..=10).contains(&lost_of(&mut net, 600)), "{protocol}");

        net.stalled[FROZEN] = false;
        assert_eq!(lost_of(&mut net, 800), 0);
        assert!(net.nodes[ROUTER].channel.peers_of("echo").iter().all(|peer| !peer.set_aside));
    }
}
