//! The memory budgets: whoever fills one is refused or slowed, and the others are still served.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tchannel_core::ErrorCode::*;
use tchannel_core::thrift::{Codec, Protocol, Schema, json};
use tchannel_core::*;

use crate::net::*;
use crate::script::*;
use crate::ttheader::{binary, thrift_call};

const MIB: usize = 1 << 20;
const BUDGET: usize = 16 * MIB;
/// In a net of three or more, the node whose calls must go on being served.
const BYSTANDER: usize = 2;
const PROTOCOLS: [&str; 3] = ["*", "ttheader://*", "ttheader://*?multiplex"];

fn net<const N: usize>(configure: impl Fn(usize, &mut Config)) -> Net<N> {
    Net::of(|side, config| {
        config.max_channel_buffer_bytes = if side == SERVER { BUDGET } else { usize::MAX };
        configure(side, config);
    })
}

fn long_call(peer: &str, len: usize) -> Call {
    Call { timeout: Some(ms(3_600_000)), ..thrift_call(peer, &pattern(len)) }
}

fn answer_of(len: usize) -> Response {
    Response {
        args: Args { body: binary(&pattern(len)).into(), ..Args::default() },
        ..Response::default()
    }
}

fn load<const N: usize>(net: &Net<N>) -> Load {
    net.nodes[SERVER].channel.load()
}

#[track_caller]
fn assert_serves_bystander<const N: usize>(net: &mut Net<N>, len: usize) {
    let id = net.call(BYSTANDER, long_call("*", len));
    net.settle();
    let request = net.nodes[SERVER].requests.pop().expect("the bystander's call did not start");
    net.answer(&(SERVER, request), Ok(()));
    net.nodes[BYSTANDER].outcome(id).unwrap();
}

/// The client stops reading, and the server's socket takes no more of its next batch.
fn stop_reading<const N: usize>(net: &mut Net<N>, caller: usize) {
    for pipe in net.pipes.iter_mut().filter(|pipe| pipe.to.0 == caller) {
        pipe.paused = true;
        net.nodes[pipe.from.0].channel.poll_output(net.now, pipe.from.1);
    }
}

#[test]
fn requests_that_handlers_hold_are_charged() {
    for peer in PROTOCOLS {
        let mut net = net::<3>(|_, _| {});
        for _ in 0..50 {
            net.call(CLIENT, long_call(peer, 2 * MIB));
            net.settle();
            assert!(load(&net).charged_bytes <= BUDGET + 2 * MIB);
        }
        let held = net.nodes[SERVER].requests.len();
        assert!((7..=8).contains(&held), "{peer}: {held}");
        assert_eq!(net.nodes[CLIENT].outcomes.len(), 50 - held);
        for (_, outcome) in net.nodes[CLIENT].outcomes.drain() {
            assert_error(outcome, Busy, "max_channel_buffer_bytes");
        }
        [100, MIB / 2].into_iter().for_each(|len| assert_serves_bystander(&mut net, len));
        net.nodes[SERVER].echo_all(net.now);
        net.settle();
        assert!(net.nodes[CLIENT].outcomes.values().all(Result::is_ok));
        net.nodes[SERVER].assert_idle();
    }
}

#[test]
fn the_chunks_of_streams_that_have_ended_are_charged() {
    let mut net = net::<3>(|_, config| config.max_pool_connections = 100);
    for _ in 0..100 {
        let call = Call {
            endpoint: "stream".into(),
            streamed: true,
            ..echo_call(SERVER, pattern(MIB / 2))
        };
        let id = net.call(CLIENT, call);
        net.nodes[CLIENT].channel.finish(net.now, id.into());
        net.settle();
    }
    assert!(net.nodes[SERVER].ended.len() <= 44 && load(&net).charged_bytes > BUDGET);
}

#[test]
fn short_requests_are_charged_for_their_records() {
    let mut net = net::<3>(|_, config| config.max_inbound_calls = usize::MAX);
    (0..20_000).for_each(|_| _ = net.call(CLIENT, long_call("*", 0)));
    net.settle();
    assert!((16_000..16_400).contains(&net.nodes[SERVER].requests.len()));
    assert_serves_bystander(&mut net, 100);
}

#[test]
fn handlers_wait_for_a_caller_that_leaves_its_answers_unread() {
    for peer in ["*", "ttheader://*?multiplex"] {
        let mut net = net::<3>(|side, config| config.handler_workers = usize::from(side == SERVER));
        let run_handlers = |net: &mut Net<3>| {
            let mut count = 0;
            while let requests @ [_, ..] = &net.arrivals()[..] {
                let server = &mut net.nodes[SERVER].channel;
                requests
                    .iter()
                    .for_each(|(_, it)| server.respond(net.now, it.id, answer_of(2 * MIB)));
                server.end_turn(Some(Duration::ZERO));
                count += requests.len();
            }
            count
        };
        (0..150).for_each(|_| _ = net.call(CLIENT, long_call(peer, 0)));
        net.settle();
        stop_reading(&mut net, CLIENT);
        assert_eq!(run_handlers(&mut net), 4, "half of the budget");
        assert_eq!(load(&net).queued_requests, 146);
        assert_serves_bystander(&mut net, 4 * MIB);

        net.nodes[SERVER].channel.end_turn(None);
        net.pipes
            .iter_mut()
            .filter(|pipe| pipe.to.0 == CLIENT)
            .for_each(|pipe| pipe.paused = false);
        assert_eq!(run_handlers(&mut net), 146);
        assert_eq!(net.nodes[CLIENT].outcomes.values().flatten().count(), 150);
    }
}

#[test]
fn answers_past_the_budget_are_refused_and_then_their_caller_is_evicted() {
    for peer in PROTOCOLS {
        let mut net = net::<3>(|_, _| {});
        (0..50).for_each(|_| _ = net.call(CLIENT, long_call(peer, 0)));
        let requests = net.arrivals();
        stop_reading(&mut net, CLIENT);
        for (_, request) in requests {
            net.nodes[SERVER].channel.respond(net.now, request.id, answer_of(2 * MIB));
            assert!(load(&net).charged_bytes <= BUDGET / 4 * 5 + 2 * MIB);
        }
        stop_reading(&mut net, CLIENT);
        assert_serves_bystander(&mut net, 100);
        assert!(
            net.nodes[SERVER].logs.iter().any(|line| line.contains("max_channel_buffer_bytes"))
        );

        net.advance(ms(500));
        assert_serves_bystander(&mut net, 4 * MIB);
        assert!(net.nodes[SERVER].logs.iter().any(|line| line.contains("bytes unread")), "{peer}");
    }
}

#[test]
fn one_answer_may_be_longer_than_the_budget_and_still_shuts_nobody_out() {
    let mut net = net::<3>(|_, _| {});
    let (call, request) = net.hold(long_call("*", 0));
    stop_reading(&mut net, CLIENT);
    net.nodes[SERVER].channel.respond(net.now, request.id, answer_of(3 * BUDGET));
    assert_serves_bystander(&mut net, 100);
    net.pipes.iter_mut().for_each(|pipe| pipe.paused = false);
    net.settle();
    net.nodes[CLIENT].outcome(call).unwrap();
}

#[test]
fn handlers_with_long_answers_start_only_as_far_as_those_fit() {
    let mut net = net::<3>(|_, _| {});
    (0..21).for_each(|_| _ = net.call(CLIENT, long_call("*", 0)));
    assert_eq!(net.arrivals().len(), 21, "nothing is known of their answers yet");
    let (_, first) = net.hold(long_call("*", 0));
    net.nodes[SERVER].channel.respond(net.now, first.id, answer_of(MIB));
    (0..20).for_each(|_| _ = net.call(CLIENT, long_call("*", 0)));
    for _ in 0..5 {
        let running = net.arrivals();
        assert_eq!(running.len(), 4, "a quarter of the budget");
        let (_, other) = net.hold(echo_call(SERVER, "another handler"));
        net.answer(&(SERVER, other), Ok(()));
        for (_, request) in running {
            net.nodes[SERVER].channel.respond(net.now, request.id, answer_of(MIB));
        }
    }
}

fn router(services: &[&str], configure: impl Fn(&mut Config)) -> Net<5> {
    let mut net = net(|side, config| {
        config.keepalive_interval = Duration::ZERO;
        if side == SERVER {
            (config.name, config.relays) = ("router".into(), true);
            configure(config);
        }
    });
    let channel = &mut net.nodes[SERVER].channel;
    channel.set_peers(net.now, Some("echo"), &[ADDRESSES[3].into()]).unwrap();
    for service in services {
        channel.set_peers(net.now, Some(service), &[ADDRESSES[4].into()]).unwrap();
    }
    net
}

#[track_caller]
fn assert_relays<const N: usize>(net: &mut Net<N>, caller: usize, len: usize) {
    let id = net.call(caller, long_call("*", len));
    let arrival = net.arrival();
    net.answer(&arrival, Ok(()));
    net.nodes[caller].outcome(id).unwrap();
}

#[test]
fn a_router_drops_the_answers_of_callers_that_do_not_read() {
    for (peer, count, len) in [("*", 40, 2 * MIB), ("*", 1000, 60_000), (PROTOCOLS[2], 40, 2 * MIB)]
    {
        let mut net = router(&[], |_| {});
        (0..count).for_each(|_| _ = net.call(CLIENT, long_call(peer, 0)));
        let requests = net.arrivals();
        for (side, request) in requests {
            stop_reading(&mut net, CLIENT);
            net.nodes[side].channel.respond(net.now, request.id, answer_of(len));
            net.settle();
            assert!(load(&net).charged_bytes <= BUDGET / 4 * 5 + len + MIB);
        }
        assert!(load(&net).charged_bytes > BUDGET / 2);
        assert_relays(&mut net, BYSTANDER, 100);
        net.advance(ms(500));
        assert_relays(&mut net, BYSTANDER, 2 * MIB);
    }
}

#[test]
fn a_frozen_process_behind_many_names_leaves_room_for_a_healthy_service() {
    let names = ["a", "b", "c", "d", "e", "f"];
    // The calls fill the router's bytes, or the count of one caller's calls.
    for (count, len) in [(30, MIB / 2), (1000, 0)] {
        let mut net = router(&names, |config| config.max_inbound_calls = 1000);
        net.stalled[4] = true;
        for name in names {
            (0..count).for_each(|_| {
                _ = net.call(CLIENT, Call { service: name.into(), ..long_call("*", len) })
            });
            net.settle();
        }
        assert!(load(&net).charged_bytes <= BUDGET / 8 * 9 + MIB);
        assert!(net.nodes[CLIENT].outcomes.len() > 3 * count);
        [100, 100_000].into_iter().for_each(|len| assert_relays(&mut net, CLIENT, len));
    }
}

#[test]
fn a_router_limits_its_calls_and_their_time() {
    let mut net = router(&[], |config| config.max_concurrent_calls = ConcurrencyLimit::Fixed(1));
    let weeks = Call { timeout: Some(ms(u32::MAX.into())), ..long_call("*", 0) };
    let [first, second] = [(); 2].map(|()| net.call(CLIENT, weeks.clone()));
    assert_eq!(net.arrival().1.head.ttl, ms(3_600_000));
    assert_error(net.nodes[CLIENT].outcome(second), Busy, "max_concurrent_calls (1)");
    net.advance(ms(3_600_000));
    assert_error(net.nodes[CLIENT].outcome(first), Timeout, "3600");
    net.nodes[SERVER].assert_idle();

    let mut config = Config::new("router");
    (config.relays, config.max_concurrent_calls) = (true, ConcurrencyLimit::Adaptive);
    assert_error(Channel::new(config), BadRequest, "must be a number");
}

#[test]
fn calls_to_a_frozen_peer_are_busy_past_max_queued_bytes() {
    for (peer, is_open) in PROTOCOLS.into_iter().flat_map(|peer| [(peer, false), (peer, true)]) {
        let mut net = net::<3>(|_, config| {
            (config.max_queued_bytes, config.max_pool_connections) = (BUDGET, 4)
        });
        if is_open {
            net.round_trip(long_call(peer, 0)).unwrap();
        }
        // It is the frozen peer that does not read, but the net can only stall a sender.
        net.stalled[CLIENT] = true;
        let calls = [(); 50].map(|()| net.call(CLIENT, long_call(peer, 2 * MIB)));
        net.settle();
        let client = &mut net.nodes[CLIENT];
        assert!(client.channel.load().queued_bytes <= BUDGET + 2 * MIB);
        assert!((42..=43).contains(&client.outcomes.len()), "{peer}: {}", client.outcomes.len());
        for (_, outcome) in client.outcomes.drain() {
            assert_error(outcome, Busy, "max_queued_bytes");
        }
        let elsewhere = net.call(CLIENT, echo_call(BYSTANDER, pattern(MIB / 2)));
        calls.into_iter().skip(3).for_each(|id| net.nodes[CLIENT].channel.cancel(net.now, id));
        net.stalled[CLIENT] = false;
        net.settle_echoing();
        assert!([elsewhere, calls[0]].iter().all(|id| net.nodes[CLIENT].outcome(*id).is_ok()));
        assert_eq!(net.nodes[CLIENT].channel.load().queued_bytes, 0);
    }
}

#[test]
fn a_peer_that_talks_and_does_not_read_is_dropped() {
    let mut script = Script::server(Config::new("echo"), "python");
    script.send(&good_request(2));
    script.node.echo_all(script.now);
    assert!(script.node.channel.poll_output(script.now, script.connection).is_some());
    for id in 3..12 {
        script.send(&frame(0xd0, id, &[]));
        script.advance(ms(10_000));
    }
    assert!(script.node.logs[0].contains("read nothing within keepalive_timeout"));
    assert_eq!(script.node.channel.load(), Load::default());
}

/// A read buffer that counts how many of its kind are alive.
struct ReadBuffer(Vec<u8>, #[allow(dead_code, reason = "it is only counted")] Arc<()>);

impl AsRef<[u8]> for ReadBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[test]
fn what_waits_for_long_does_not_keep_its_read_buffer() {
    let junk = continued(0x14, 9, 1, &unchecked(&[&[0; 60_000]])).repeat(4);
    let unfinished = |id| call_req(id, 1, RAW, &unchecked(&[b"echo", b"", &[0; 17_000]]));
    for kept in [good_request, unfinished] {
        let mut config = Config::new("echo");
        (config.max_channel_buffer_bytes, config.handler_workers) = (BUDGET, 1);
        let (mut script, alive) = (Script::server(config, "go"), Arc::new(()));
        for id in 2..200 {
            let read =
                Bytes::from_owner(ReadBuffer([&kept(id)[..], &junk].concat(), Arc::clone(&alive)));
            script.node.channel.handle_read(script.now, script.connection, read);
            assert!(Arc::strong_count(&alive) * junk.len() <= BUDGET / 5);
        }
        assert_eq!(script.node.channel.load().requests, 198);
    }
}

#[test]
fn a_thrift_body_may_not_expand_without_limit() {
    let idl = b"struct Empty { 1: string note }
        struct Defaults { 1: list<string> names = ['aaaaaaaaaaaaaaaa', 'b', 'c', 'd', 'e', 'f', 'g', 'h'] }
        struct Body { 1: list<Empty> empty, 2: list<Defaults> defaults, 3: list<byte> bytes }";
    let schema = Schema::load("a.thrift".as_ref(), &[], &|_| Ok(idl.to_vec())).unwrap();
    let ty = schema.find_type("Body").unwrap();
    // The field, its items' wire type and count, max_thrift_expansion, and whether that is enough.
    for (field, item_type, count, factor, fits) in [
        (1, 12, 1_000_000u32, 64, false),
        (1, 12, 1_000_000, 200, true),
        (1, 12, 200_000, 64, true),
        (2, 12, 200_000, 64, false),
        (3, 3, 3_000_000, 64, true),
    ] {
        let body =
            [&[15, 0, field, item_type][..], &count.to_be_bytes(), &vec![0; count as usize + 1]]
                .concat();
        let codec = Codec { max_expansion: factor, ..Codec::new(&schema, Protocol::Binary) };
        let refusal = json::to_json(codec, &ty, &body).err().map(|why| why.to_string());
        assert_eq!(refusal.is_none(), fits, "field {field}, {count} items: {refusal:?}");
        assert!(refusal.is_none_or(|why| why.contains("max_thrift_expansion (64)")));
    }
}
