//! Fairness, backpressure and limits.

use tchannel_core::ErrorCode::*;
use tchannel_core::*;

use crate::net::*;
use crate::script::*;

const MIB: usize = 1 << 20;

/// Steps, echoing, until `call` has ended, and returns the bytes of longer messages read by then.
fn buffered_when_ended(net: &mut Net, call: CallId) -> usize {
    while !net.nodes[CLIENT].outcomes.contains_key(&call) {
        assert!(net.step(usize::MAX));
        net.nodes[SERVER].echo_all(net.now);
    }
    net.nodes[CLIENT].outcome(call).unwrap();
    net.nodes.iter().map(|node| node.channel.load().buffered_bytes).sum()
}

#[test]
fn small_calls_overtake_large_requests_and_responses() {
    let mut net = Net::new();
    let large = pattern(50 * MIB);
    let larges = [(); 3].map(|()| net.call(CLIENT, echo_call(SERVER, large.clone())));
    for len in [10, 100_000] {
        let small = net.call(CLIENT, echo_call(SERVER, pattern(len)));
        assert!(buffered_when_ended(&mut net, small) < 2 * MIB);
    }
    assert!(net.nodes[CLIENT].outcomes.is_empty());

    while net.nodes[SERVER].requests.len() < 3 {
        assert!(net.step(usize::MAX));
    }
    net.nodes[SERVER].requests.truncate(2);
    let small = net.call(CLIENT, echo_call(SERVER, "small"));
    assert!(buffered_when_ended(&mut net, small) < MIB);
    assert!(net.nodes[CLIENT].outcomes.is_empty());
    net.settle();
    for id in &larges[..2] {
        assert!(net.nodes[CLIENT].outcome(*id).unwrap().args.body.into_bytes() == large);
    }
}

#[test]
fn many_large_calls_stay_within_the_peers_buffer() {
    let mut net = Net::with(|_, config| config.max_connection_buffer_bytes = 4 * MIB);
    let sizes = [2 * MIB, 100_000, MIB].repeat(20);
    let calls: Vec<_> =
        sizes.iter().map(|len| net.call(CLIENT, echo_call(SERVER, pattern(*len)))).collect();
    net.settle_echoing();
    for (id, len) in calls.into_iter().zip(sizes) {
        assert_eq!(net.nodes[CLIENT].outcome(id).unwrap().args.body.len(), len);
    }
}

#[test]
fn the_message_limit_holds_in_each_direction_on_each_side() {
    for limit in [100, 200_000] {
        for strict in [CLIENT, SERVER] {
            let mut net = Net::with(|side, config| {
                config.max_message_bytes = if side == strict { limit } else { MIB }
            });
            net.round_trip(echo_call(SERVER, pattern(limit))).unwrap();
            assert_error(
                net.round_trip(echo_call(SERVER, pattern(limit + 1))),
                BadRequest,
                "max_message_bytes",
            );

            let (id, request) = net.hold(echo_call(SERVER, ""));
            let args = Args { body: pattern(limit * 2).into(), ..Args::default() };
            net.nodes[SERVER].channel.respond(
                net.now,
                request.id,
                Response { args, ..Response::default() },
            );
            net.settle();
            assert_error(net.nodes[CLIENT].outcome(id), Unexpected, "max_message_bytes");
            net.nodes.iter().for_each(Node::assert_idle);
            assert_eq!(net.nodes[CLIENT].dials, 1);
        }
    }
}

#[test]
fn unfinished_bytes_are_limited_by_connection_and_by_channel() {
    let mut config = Config::new("echo");
    (config.max_connection_buffer_bytes, config.max_channel_buffer_bytes) = (2500, 3500);
    let mut script = Script::server(config, "go");
    let unfinished = |id| call_req(id, 1, RAW, &unchecked(&[b"echo", b"", &[0; 996]]));
    script.send(&[unfinished(1), unfinished(2), unfinished(3)].concat());
    script.expect_error(3, Busy, "max_connection_buffer_bytes (2500)");
    script.accept();
    script.send(&init(1, 2, &[]));
    script.frames();
    script.send(&[unfinished(1), unfinished(2)].concat());
    script.expect_error(2, Busy, "max_channel_buffer_bytes (3500)");
    assert_eq!(script.node.channel.load().buffered_bytes, 3000);
    script.advance(ms(1000));
    assert_eq!(script.node.channel.load().buffered_bytes, 0);
}

#[test]
fn calls_past_the_limit_are_busy() {
    let mut net = Net::with(|_, config| config.max_inbound_calls = 2);
    let calls = [(); 3].map(|()| net.call(CLIENT, echo_call(SERVER, "")));
    net.settle();
    assert_error(net.nodes[CLIENT].outcome(calls[2]), Busy, "max_inbound_calls (2)");
    net.nodes[SERVER].echo_all(net.now);
    net.round_trip(echo_call(SERVER, "")).unwrap();
    assert!(calls[..2].iter().all(|id| net.nodes[CLIENT].outcome(*id).is_ok()));
}

#[test]
fn a_peer_that_does_not_read_is_not_read() {
    let floods: [fn(u32) -> Vec<u8>; 2] = [good_request, |id| frame(0xd0, id, &[])];
    for flood in floods {
        let mut config = Config::new("echo");
        config.max_unsent_bytes = 1000;
        let mut script = Script::server(config, "python");
        let fill = |script: &mut Script| {
            let paused = (0..100).any(|id| {
                script.send(&flood(id));
                script.node.echo_all(script.now);
                script.take_events();
                matches!(script.socket_events.pop(), Some(Event::PauseReading(_)))
            });
            assert!(paused && script.node.channel.load().unsent_bytes < 1100);
        };
        fill(&mut script);
        script.frames();
        assert!(matches!(script.socket_events.pop(), Some(Event::ResumeReading(_))));
        script.expect_service();

        fill(&mut script);
        (0..2).for_each(|_| script.advance(ms(30_000)));
        assert!(script.node.logs[0].contains("read nothing within keepalive_timeout"));
        assert_eq!(script.node.channel.load(), Load::default());
    }
}

#[test]
fn peers_that_flood_each_other_do_not_deadlock() {
    let mut net = Net::with(|_, config| config.max_unsent_bytes = 10_000);
    net.round_trip(echo_call(SERVER, "")).unwrap();
    for side in [CLIENT, SERVER].repeat(200) {
        net.call(side, echo_call(1 - side, pattern(5000)));
    }
    net.settle();
    net.nodes.iter_mut().for_each(|node| node.echo_all(net.now));
    net.settle();
    for node in &net.nodes {
        assert_eq!(node.outcomes.values().filter(|outcome| outcome.is_ok()).count(), 200);
    }
}

#[test]
fn cancelling_stops_a_large_message_in_either_direction() {
    for receiver in [SERVER, CLIENT] {
        let mut net = Net::new();
        let id = net.call(CLIENT, echo_call(SERVER, pattern(8 * MIB)));
        while net.nodes[receiver].channel.load().buffered_bytes == 0 {
            net.step(usize::MAX);
            net.nodes[SERVER].echo_all(net.now);
        }
        net.nodes[CLIENT].channel.cancel(net.now, id);
        let steps = std::iter::from_fn(|| net.step(usize::MAX).then_some(())).count();
        assert!(steps < 30, "{steps} more reads");
        net.nodes.iter().for_each(Node::assert_idle);
    }
}

#[test]
fn a_small_call_overtakes_many_medium_responses() {
    let mut net = Net::new();
    (0..100).for_each(|_| _ = net.call(CLIENT, echo_call(SERVER, pattern(500_000))));
    net.settle();
    net.nodes[SERVER].echo_all(net.now);
    let small = net.call(CLIENT, echo_call(SERVER, "small"));
    assert!(buffered_when_ended(&mut net, small) < MIB);
}

#[test]
fn unread_long_responses_are_dropped_at_their_deadline() {
    let mut net = Net::new();
    for millis in [2000, 1000] {
        net.call(CLIENT, Call { timeout: Some(ms(millis)), ..echo_call(SERVER, pattern(MIB)) });
    }
    net.settle();
    net.stalled[SERVER] = true;
    net.nodes[SERVER].echo_all(net.now);
    for left in [1, 0] {
        net.advance(ms(1000));
        assert_eq!(net.nodes[SERVER].channel.load().unsent_bytes / MIB, left);
    }
}
