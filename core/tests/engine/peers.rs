//! The handshake, pings, and what each kind of peer may be sent.

use tchannel_core::ErrorCode::*;
use tchannel_core::tchannel::frame::{Control, Frame, NO_ID};
use tchannel_core::tchannel::{Connection, Init};
use tchannel_core::*;

use crate::net::*;
use crate::script::*;

/// Init headers, and whether such a peer survives cancel, claim and ping.
const PEERS: [(&[(&str, &str)], bool); 5] = [
    (&[("tchannel_language", "go")], true),
    (&[("tchannel_language", "node")], true),
    (&[("tchannel_language", "python")], false),
    (&[("process_name", "java names no language")], false),
    (&[("tchannel_language", "python"), ("tchannel_rs", "cancel,claim,ping,future")], true),
];

#[test]
fn cancel_goes_only_to_peers_that_survive_it() {
    for (headers, survives) in PEERS {
        let (mut script, call) = Script::client(headers);
        script.node.channel.cancel(script.now, call);
        match &script.frames()[..] {
            [(2, Frame::Control(Control::Cancel { ttl, .. }))] => {
                assert!(survives && *ttl == ms(1000))
            }
            frames => assert!(!survives && frames.is_empty(), "{headers:?}: {frames:?}"),
        }
        assert_error(script.node.outcome(call), Cancelled, "");
    }
}

#[test]
fn claim_goes_only_to_peers_that_survive_it() {
    for (headers, survives) in PEERS {
        let config = Config::new("echo");
        let mut connection = Connection::accepted(&config, Init::ours(&config, None));
        connection.handle_read(init(1, 2, headers).into());
        assert!(matches!(connection.poll_incoming(RequestId(1)), Some(Incoming::Ready { .. })));
        assert_eq!(connection.send_claim(ms(5), Tracing::from_bytes([7; 25])), survives);
        let mut output = Payload::default();
        connection.poll_output(std::time::Instant::now(), &mut Default::default(), &mut output);
        let claim = frame(0xc1, 2, &[&[0, 0, 0, 5][..], &[7; 25]].concat());
        assert_eq!(output.into_bytes().ends_with(&claim), survives);
    }
}

#[test]
fn a_peer_that_takes_no_pings_is_probed_with_a_call() {
    for (headers, survives) in PEERS {
        let (mut script, _) = Script::client(headers);
        let ping =
            script.node.channel.ping(script.now, Some(ADDRESSES[SERVER].into()), None).unwrap();
        match &script.frames()[..] {
            [(3, Frame::Control(Control::PingReq))] if survives => {
                script.send(&frame(0xd1, 3, &[]))
            }
            [(3, Frame::CallReq(..))] if !survives => {
                script.send(&error_frame(3, 6, "no such service"))
            }
            frames => panic!("{headers:?}: {frames:?}"),
        }
        script.node.outcome(ping).unwrap();
    }
}

#[test]
fn farmhash_goes_only_to_peers_that_read_it() {
    for (language, sent) in
        [("node", Checksum::Farmhash), ("go", Checksum::Crc32c), ("python", Checksum::Crc32c)]
    {
        let mut config = Config::new("echo");
        config.checksum = Checksum::Farmhash;
        let (mut script, _) = Script::dialed(config);
        script.send(&init(2, 2, &[("tchannel_language", language)]));
        assert!(matches!(&script.frames()[..], [(2, Frame::CallReq(_, f))] if f.checksum == sent));
    }
}

#[test]
fn pings_and_claims_from_a_peer_disturb_nothing() {
    let (mut script, call) = Script::client(&[]);
    // Each uses the id of our own call.
    script.send(
        &[frame(0xc1, 2, &[0; 29]), frame(0xd1, 2, &[]), frame(0xc0, 2, &[]), frame(0xd0, 2, &[])]
            .concat(),
    );
    assert!(matches!(script.frames()[..], [(2, Frame::Control(Control::PingRes))]));
    let answer = call_res(2, 0, &unchecked(&[b"", b"", b"ok"]));
    script.send(
        &[&answer[..], &answer, &error_frame(2, 1, "late"), &continued(0x14, 2, 0, &[0])].concat(),
    );
    assert_eq!(script.node.outcome(call).unwrap().args.body.into_bytes(), "ok");
    script.expect_service();
}

#[test]
fn error_frames_become_typed_errors() {
    for (byte, code) in ErrorCode::ALL[..9]
        .iter()
        .map(|code| (code.number() as u8, *code))
        .chain([(0x42, Unexpected)])
    {
        let (mut script, call) = Script::client(&[]);
        script.send(&error_frame(2, byte, "why\x1b[2J"));
        assert_error(script.node.outcome(call), code, r"why\u{1b}[2J");
        script.expect_service();
    }
    let (mut script, call) = Script::client(&[]);
    script.send(&error_frame(NO_ID, 0xff, "all is lost"));
    assert_error(script.node.outcome(call), Protocol, "all is lost");
    assert!(script.frames().is_empty());
    assert!(matches!(script.socket_events[..], [Event::Shutdown(_)]));
}

#[test]
fn the_handshake_says_who_we_are_and_accepts_a_newer_version() {
    let mut script = Script::accepted(Config::new("echo"));
    script.send(&init(1, 3, &[]));
    let [(1, Frame::Control(Control::InitRes(init)))] = &script.frames()[..] else { panic!() };
    assert_eq!((init.version, init.headers.len()), (2, 6));
    assert_eq!(init.get("host_port"), Some("127.0.0.1:2000"));
    assert_eq!(init.get("tchannel_rs"), Some("cancel,claim,ping"));
}

#[test]
fn a_dialer_names_only_an_address_that_the_peer_can_use() {
    for (listening, local, named) in [
        ("127.0.0.1:7", "127.0.0.1:9", "127.0.0.1:7"),
        ("0.0.0.0:7", "192.0.2.1:9", "192.0.2.1:7"),
        ("[::]:7", "192.0.2.1:9", "192.0.2.1:7"),
        ("[::1]:7", "[::1]:9", "[::1]:7"),
        ("127.0.0.1:7", "192.0.2.1:9", "0.0.0.0:0"),
        ("[::1]:7", "127.0.0.1:9", "0.0.0.0:0"),
        ("0.0.0.0:7", "[::1]:9", "0.0.0.0:0"),
    ] {
        let mut script = Script::accepted(Config::new("echo"));
        script.node.channel.handle_listening(listening.parse().unwrap());
        script.node.channel.ping(script.now, Some("host:1".into()), None).unwrap();
        let Some(Event::Connect(id, ..)) = script.node.socket_event() else { panic!() };
        script.connection = id;
        script.node.channel.handle_connected(script.now, id, local.parse().unwrap());
        let [(1, Frame::Control(Control::InitReq(init)))] = &script.frames()[..] else { panic!() };
        assert_eq!(init.get("host_port"), Some(named), "{listening} from {local}");
    }
}

#[test]
fn a_claimed_address_is_believed_only_from_its_own_host() {
    for (claimed, believed) in [("127.0.0.1:7", true), ("192.0.2.1:7", false)] {
        let mut script = Script::accepted(Config::new("echo"));
        script.send(&[init(1, 2, &[("host_port", claimed)]), good_request(0)].concat());
        assert_eq!(script.node.requests[0].peer, "127.0.0.1:30000");
        script.node.channel.ping(script.now, Some(claimed.into()), None).unwrap();
        assert_eq!(script.node.socket_event().is_none(), believed);
    }
}

#[test]
fn keepalive_keeps_its_interval_when_that_is_shorter_than_its_timeout() {
    let mut config = Config::new("echo");
    config.keepalive_interval = ms(1000);
    let mut script = Script::server(config, "go");
    for _ in 0..3 {
        script.advance(ms(1000));
        let [(id, Frame::Control(Control::PingReq))] = script.frames()[..] else { panic!() };
        script.send(&frame(0xd1, id, &[]));
    }
}

#[test]
fn the_handshake_times_out_on_both_sides() {
    let mut server = Script::accepted(Config::new("echo"));
    server.send(&[0]);
    server.advance(ms(4999));
    assert!(server.socket_events.is_empty());
    server.advance(ms(1));
    assert!(matches!(server.socket_events[..], [Event::Close(_)]));

    let mut config = Config::new("echo");
    config.handshake_timeout = ms(100);
    let (mut client, call) = Script::dialed(config);
    client.advance(ms(100));
    assert_error(
        client.node.outcome(call),
        Network,
        "no handshake within handshake_timeout (100ms)",
    );
    assert_eq!(client.node.channel.load(), Load::default());
}

#[test]
fn keepalive_keeps_a_live_peer_and_finds_a_dead_one() {
    let mut net = Net::new();
    let (id, _) = net.hold(Call { timeout: Some(ms(3_600_000)), ..echo_call(SERVER, "") });
    net.advance(ms(600_000));
    assert!(net.nodes[CLIENT].outcomes.is_empty());
    net.stalled = [true; 2];
    net.advance(ms(59_999));
    assert!(net.nodes[CLIENT].outcomes.is_empty());
    net.advance(ms(1));
    assert_error(net.nodes[CLIENT].outcome(id), Network, "sent nothing within keepalive_timeout");
    assert!(net.nodes.iter().all(|node| node.channel.load() == Load::default()));
}

#[test]
fn keepalive_blames_no_peer_for_our_own_stall() {
    let mut script = Script::server(Config::new("echo"), "go");
    script.advance(ms(30_000));
    let [(id, Frame::Control(Control::PingReq))] = script.frames()[..] else { panic!() };
    script.advance(ms(600_000));
    script.send(&frame(0xd1, id, &[]));
    script.advance(ms(20_000));
    script.expect_service();
}

#[test]
fn keepalive_leaves_alone_a_client_that_takes_no_pings() {
    let mut script = Script::server(Config::new("echo"), "python");
    (0..10).for_each(|_| script.advance(ms(30_000)));
    script.expect_service();
}
