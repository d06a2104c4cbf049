//! The drain on close.

use tchannel_core::ErrorCode::*;
use tchannel_core::*;

use crate::net::*;
use crate::script::*;

fn close(net: &mut Net, side: usize) {
    net.listening[side] = false;
    net.nodes[side].channel.close(net.now, None);
}

#[track_caller]
fn assert_closed(node: &Node) {
    assert!(node.closed);
    assert_eq!(node.channel.load(), Load::default());
}

#[test]
fn running_calls_finish_and_new_ones_are_declined() {
    let mut net = Net::new();
    let (running, request) = net.hold(echo_call(SERVER, pattern(1 << 20)));
    close(&mut net, SERVER);
    // The first is sent before the notice arrives, and the second after it.
    assert_error(net.round_trip(echo_call(SERVER, "")), Declined, "echo is draining");
    assert_error(net.round_trip(echo_call(SERVER, "")), Declined, "127.0.0.1:2000 is draining");
    assert_error(
        net.nodes[SERVER].channel.call(net.now, echo_call(CLIENT, "")),
        Declined,
        "is closed",
    );

    let child =
        net.call(SERVER, Call { parent: Some(request.as_parent()), ..echo_call(CLIENT, "") });
    net.settle_echoing();
    net.nodes[SERVER].outcome(child).unwrap();
    assert!(!net.nodes[SERVER].closed);

    net.nodes[SERVER].requests.push(request);
    net.nodes[SERVER].echo_all(net.now);
    net.advance(ms(100));
    assert_eq!(net.nodes[CLIENT].outcome(running).unwrap().args.body.len(), 1 << 20);
    assert_closed(&net.nodes[SERVER]);
    assert_eq!(net.nodes[CLIENT].channel.load(), Load::default());
}

#[test]
fn a_closing_client_waits_for_its_calls() {
    let mut net = Net::new();
    let id = net.call(CLIENT, echo_call(SERVER, "not even dialed yet"));
    close(&mut net, CLIENT);
    net.settle_echoing();
    net.nodes[CLIENT].outcome(id).unwrap();
    assert_closed(&net.nodes[CLIENT]);
}

#[test]
fn what_outlasts_the_drain_is_cancelled() {
    let mut net = Net::new();
    let (id, request) = net.hold(echo_call(SERVER, ""));
    close(&mut net, SERVER);
    net.nodes[SERVER].channel.close(net.now, Some(ms(100)));
    net.nodes[SERVER].channel.close(net.now, Some(ms(900)));
    net.advance(ms(99));
    assert!(net.nodes[CLIENT].outcomes.is_empty());
    net.advance(ms(1));
    assert_error(net.nodes[CLIENT].outcome(id), Cancelled, "closed before the call finished");
    assert_eq!(net.nodes[SERVER].cancelled[0].0, request.id);
    assert_closed(&net.nodes[SERVER]);
}

#[test]
fn a_peer_that_never_reads_or_hangs_up_cannot_hold_the_drain() {
    for reads in [false, true] {
        let mut script = Script::server(Config::new("echo"), "go");
        script.send(&good_request(2));
        script.node.echo_all(script.now);
        script.node.channel.close(script.now, Some(ms(5000)));
        if reads {
            script.advance(ms(100));
            assert_eq!(script.frames().len(), 1);
        } else {
            script.advance(ms(5000));
        }
        assert!(!script.node.closed);
        script.advance(ms(1000));
        assert_closed(&script.node);
    }
}

#[test]
fn an_unused_channel_closes_at_once() {
    let mut net = Net::new();
    close(&mut net, CLIENT);
    net.settle();
    assert_closed(&net.nodes[CLIENT]);
}

#[test]
fn a_peer_has_the_whole_drain_to_read_a_long_answer() {
    let mut script = Script::server(Config::new("echo"), "go");
    script.send(&good_request(2));
    let args = Args { body: pattern(1 << 20).into(), ..Args::default() };
    script.node.requests[0].args = args;
    script.node.echo_all(script.now);
    script.node.channel.close(script.now, None);
    script.advance(ms(100));
    script.frames();
    (0..29).for_each(|_| script.advance(ms(1000)));
    assert!(matches!(script.socket_events[..], [Event::Shutdown(_)]));
    script.advance(ms(1000));
    assert_closed(&script.node);
}

#[test]
fn a_call_that_crosses_the_notice_is_declined_although_nothing_runs() {
    let mut net = Net::new();
    net.round_trip(echo_call(SERVER, "")).unwrap();
    close(&mut net, SERVER);
    assert_error(net.round_trip(echo_call(SERVER, "")), Declined, "echo is draining");
    net.advance(ms(100));
    assert_closed(&net.nodes[SERVER]);
}

#[test]
fn a_peer_that_we_dialed_hears_of_the_drain_and_still_serves_us() {
    let mut net = Net::new();
    let (id, request) = net.hold(echo_call(SERVER, ""));
    close(&mut net, CLIENT);
    net.settle();
    let back = net.call(SERVER, echo_call(CLIENT, ""));
    net.nodes[SERVER].requests.push(request);
    net.settle();
    assert_error(net.nodes[SERVER].outcome(back), Declined, "is draining");
    assert_eq!(net.nodes[SERVER].dials, 1);
    net.nodes[SERVER].echo_all(net.now);
    net.settle();
    net.nodes[CLIENT].outcome(id).unwrap();
}

#[test]
fn a_client_does_not_wait_for_a_server_that_has_stopped_reading() {
    let mut net = Net::new();
    net.round_trip(echo_call(SERVER, "")).unwrap();
    net.stalled = [true; 2];
    let id = net.call(CLIENT, echo_call(SERVER, pattern(1 << 20)));
    net.nodes[CLIENT].channel.cancel(net.now, id);
    close(&mut net, CLIENT);
    net.settle();
    assert_closed(&net.nodes[CLIENT]);
}
