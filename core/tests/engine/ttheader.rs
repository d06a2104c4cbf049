//! Two channels that speak TTHeader or plain Thrift: dialects, pools, drains and what calls inherit.

use bytes::Bytes;
use tchannel_core::ErrorCode::*;
use tchannel_core::scheme::thrift::{decode_headers, encode_headers};
use tchannel_core::*;

use crate::net::*;

/// A struct whose field 0 is `data`.
pub fn binary(data: &[u8]) -> Bytes {
    [&[11, 0, 0][..], &(data.len() as u32).to_be_bytes(), data, &[0]].concat().into()
}

/// A call to the server, whose address stands for the `*` in `peer`.
pub fn thrift_call(peer: &str, data: &[u8]) -> Call {
    let peer = Some(peer.replace('*', ADDRESSES[SERVER]).into());
    Call {
        endpoint: "Echo::echo".into(),
        scheme: Scheme::THRIFT,
        peer,
        ..echo_call(SERVER, binary(data))
    }
}

pub fn with_headers(mut call: Call, pairs: &[(&str, &[u8])]) -> Call {
    call.args.headers = encode_headers(pairs.iter().copied()).unwrap().into();
    call
}

pub fn headers_of(args: &Args) -> Vec<String> {
    let bytes = args.headers.clone().into_bytes();
    let show =
        |(key, value): (&[u8], &[u8])| format!("{}={}", key.escape_ascii(), value.escape_ascii());
    decode_headers(&bytes).unwrap().into_iter().map(show).collect()
}

fn plain() -> Call {
    thrift_call("ttheader://*", b"x")
}

fn answer(net: &mut Net, request: Request) {
    net.nodes[SERVER].channel.respond(
        net.now,
        request.id,
        Response { args: request.args, ..Response::default() },
    );
    net.settle();
}

#[test]
fn every_dialect_survives_any_split_of_its_reads() {
    let options =
        ["", "unframed", "compact", "zlib&crc32c", "snappy&unframed&compact", "multiplex"];
    let peers = options.map(|options| format!("ttheader://*?{options}"));
    let others =
        ["framed://*", "framed://*?compact", "buffered://*", "buffered://*?compact&multiplex"];
    for peer in peers.iter().map(String::as_str).chain(others) {
        for (limit, len) in [(1, 300), (7, 3000), (usize::MAX, 300_000)] {
            let (mut net, data) = (Net::new(), pattern(len));
            let ids = [0, 1].map(|_| {
                net.call(CLIENT, with_headers(thrift_call(peer, &data), &[("k", b"\xff\0")]))
            });
            while net.step(limit) {
                net.nodes[SERVER].echo_all(net.now);
            }
            for id in ids {
                let args = net.nodes[CLIENT].outcome(id).expect(peer).args;
                assert_eq!(
                    headers_of(&args),
                    Vec::from_iter(peer.starts_with("tt").then_some("k=\\xff\\x00"))
                );
                assert!(args.body.into_bytes() == binary(&data), "{peer}");
            }
            net.nodes.iter().for_each(Node::assert_idle);
        }
    }
}

#[test]
fn a_peer_or_a_call_that_cannot_work_is_refused() {
    let mut net = Net::new();
    assert_error(net.round_trip(thrift_call("ttheader://*?gzip", b"")), BadRequest, "zlib, snappy");
    assert_error(
        net.round_trip(thrift_call("framed://*?zlib", b"")),
        BadRequest,
        "multiplex, compact",
    );
    assert_error(net.round_trip(Call { scheme: Scheme::RAW, ..plain() }), BadRequest, "not raw");
    let long = with_headers(plain(), &[("a", &[0; 40_000]), ("b", &[0; 40_000])]);
    assert_error(net.round_trip(long), BadRequest, "a TTHeader holds 65532");
    net.round_trip(plain()).unwrap();
    assert_eq!(net.nodes[CLIENT].dials, 1);
}

#[test]
fn a_response_whose_headers_do_not_fit_is_an_error() {
    let mut net = Net::new();
    let (id, request) = net.hold(plain());
    answer(
        &mut net,
        Request { args: with_headers(plain(), &[("a", &[0; 65_000])]).args, ..request },
    );
    assert_error(net.nodes[CLIENT].outcome(id), Unexpected, "a TTHeader holds");
}

#[test]
fn error_codes_survive_between_two_of_us() {
    let mut net = Net::new();
    for code in [Timeout, Busy, Declined, Unexpected, BadRequest] {
        let (id, request) = net.hold(plain());
        net.nodes[SERVER].channel.fail(net.now, request.id, code.with("why"));
        net.settle();
        assert_error(net.nodes[CLIENT].outcome(id), code, "why");
    }
    assert_eq!(net.nodes[CLIENT].dials, 1);
}

#[test]
fn the_pool_is_bounded_and_carries_one_call_on_each_connection() {
    let mut net = Net::with(|_, config| config.max_pool_connections = 3);
    let ids =
        Vec::from_iter((0..10).map(|at| net.call(CLIENT, thrift_call("ttheader://*", &[at]))));
    net.settle();
    assert_eq!((net.nodes[SERVER].requests.len(), net.nodes[CLIENT].dials), (3, 3));
    net.nodes[SERVER].echo_all(net.now);
    net.settle_echoing();
    for (at, id) in (0..).zip(ids) {
        assert_eq!(net.nodes[CLIENT].outcome(id).unwrap().args.body.into_bytes(), binary(&[at]));
    }
    assert_eq!(net.nodes[CLIENT].dials, 3);
    net.advance(ms(62_000));
    net.nodes.iter().for_each(|node| assert_eq!(node.channel.load(), Load::default()));
}

#[test]
fn a_connection_whose_call_timed_out_is_reused_only_if_it_is_multiplexed() {
    for (peer, dials) in [("ttheader://*", 2), ("ttheader://*?multiplex", 1)] {
        let mut net = Net::new();
        let (id, request) = net.hold(thrift_call(peer, b"late"));
        assert_eq!(request.deadline, net.now + ms(1000));
        net.stalled[SERVER] = true;
        net.advance(ms(1000));
        assert_error(net.nodes[CLIENT].outcome(id), Timeout, "");
        assert_eq!(net.nodes[SERVER].cancelled.len(), 1);
        net.stalled[SERVER] = false;
        assert_eq!(
            net.round_trip(thrift_call(peer, b"next")).unwrap().args.body.into_bytes(),
            binary(b"next")
        );
        assert_eq!(net.nodes[CLIENT].dials, dials);
    }
}

#[test]
fn multiplexed_replies_overtake_each_other() {
    let mut net = Net::new();
    let [(slow, first), (fast, second)] =
        [b"1", b"2"].map(|data| net.hold(thrift_call("ttheader://*?multiplex", data)));
    answer(&mut net, second);
    assert_eq!(net.nodes[CLIENT].outcome(fast).unwrap().args.body.into_bytes(), binary(b"2"));
    answer(&mut net, first);
    assert_eq!(net.nodes[CLIENT].outcome(slow).unwrap().args.body.into_bytes(), binary(b"1"));
    assert_eq!(net.nodes[CLIENT].dials, 1);
}

#[test]
fn a_oneway_call_ends_once_written_and_its_handler_outlives_the_connection() {
    let mut net = Net::new();
    let (id, request) = net.hold(Call { oneway: true, ..plain() });
    net.nodes[CLIENT].outcome(id).unwrap();
    net.reset_all();
    net.settle();
    assert!(net.nodes[SERVER].cancelled.is_empty());
    answer(&mut net, request);
    net.nodes.iter().for_each(Node::assert_idle);
}

#[test]
fn a_drain_finishes_its_calls_and_their_connections_are_not_used_again() {
    for peer in ["ttheader://*", "ttheader://*?multiplex"] {
        let mut net = Net::new();
        let [(id, request), (other, kept)] = [0, 1].map(|_| net.hold(thrift_call(peer, b"x")));
        net.nodes[SERVER].channel.close(net.now, None);
        net.listening[SERVER] = false;
        answer(&mut net, request);
        net.nodes[CLIENT].outcome(id).unwrap();
        assert_error(net.round_trip(thrift_call(peer, b"x")), Declined, "is draining");
        answer(&mut net, kept);
        net.nodes[CLIENT].outcome(other).unwrap();
        net.advance(ms(100));
        assert!(net.nodes[SERVER].closed);
    }
}

#[test]
fn a_call_inherits_persistent_headers_and_the_log_id_unless_it_has_its_own() {
    let mut net = Net::new();
    let mut call =
        with_headers(plain(), &[("near", b"1"), ("RPC_PERSIST_a", b"2"), ("RPC_PERSIST_b", b"3")]);
    call.transport.set("log-id", "L");
    call.transport.set("acl-token", "secret");
    let (_, request) = net.hold(call);
    for scheme in ["ttheader://", ""] {
        let child = with_headers(
            thrift_call(&format!("{scheme}{}", ADDRESSES[CLIENT]), b""),
            &[("RPC_PERSIST_b", b"own")],
        );
        net.call(SERVER, Call { parent: Some(request.as_parent()), ..child });
        net.settle();
        let Request { args, head, .. } = net.nodes[CLIENT].requests.pop().unwrap();
        assert_eq!(headers_of(&args), ["RPC_PERSIST_b=own", "RPC_PERSIST_a=2"]);
        assert_eq!(["log-id", "acl-token"].map(|key| head.transport.get(key)), [Some("L"), None]);
    }
}

#[test]
fn a_stream_has_items_both_ways_and_is_cancelled_by_a_reset() {
    let mut net = Net::new();
    let call = Call {
        endpoint: "Echo::flow".into(),
        scheme: Scheme::STHRIFT,
        streamed: true,
        args: Args::default(),
        ..plain()
    };
    let (call, request) = net.hold(call);
    net.nodes[SERVER].channel.start_response(net.now, request.id, Response::default());
    let ids = [call.into(), request.id.into()];
    for from in [CLIENT, SERVER] {
        let items = [pattern(1), pattern(200_000), Bytes::new()];
        items.iter().for_each(|item| {
            _ = net.nodes[from].channel.write(net.now, ids[from], item.clone().into())
        });
        net.advance(ms(5000));
        assert!(net.nodes[1 - from].take_chunks(net.now, ids[1 - from]) == items);
    }
    net.nodes[CLIENT].channel.cancel(net.now, call);
    net.advance(ms(62_000));
    assert_error(Err::<(), _>(net.nodes[SERVER].cancelled.remove(0).1), Cancelled, "cancelled");
    net.nodes.iter().for_each(|node| assert_eq!(node.channel.load(), Load::default()));
}

#[test]
fn without_lengths_a_body_is_exactly_one_struct() {
    let (mut net, whole) = (Net::new(), binary(b"x"));
    for (body, why) in [(whole.repeat(2), "goes on after"), (whole[..8].to_vec(), "ends inside")] {
        let args = Args { body: Bytes::from(body).into(), ..Args::default() };
        let call = Call { args, ..thrift_call("buffered://*", b"") };
        assert_error(net.round_trip(call), BadRequest, why);
    }
    net.round_trip(thrift_call("buffered://*", b"x")).unwrap();
}
