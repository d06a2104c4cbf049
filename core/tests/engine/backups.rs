//! Backup requests, and their claims.

use tchannel_core::ErrorCode::*;
use tchannel_core::tchannel::frame::Frame;
use tchannel_core::*;

use crate::balancing::{balanced, fleet};
use crate::net::*;
use crate::script::*;

fn twins(net: &mut Net<4>) -> (CallId, [(usize, Request); 2]) {
    let id = net.call(CLIENT, balanced(&[("se", "2")]));
    let first = net.arrival();
    net.advance(ms(9));
    assert!(net.arrivals().is_empty());
    net.advance(ms(1));
    (id, [first, net.arrival()])
}

#[test]
fn the_first_answer_counts_and_the_other_is_cancelled() {
    for winner in [0, 1] {
        let mut net = fleet(|_| {});
        let (id, both) = twins(&mut net);
        assert_eq!(both[0].1.head.tracing, both[1].1.head.tracing);
        assert_eq!(both[winner].1.head.transport.get("caf"), Some(ADDRESSES[both[1 - winner].0]));
        net.answer(&both[winner], Ok(()));
        net.nodes[CLIENT].outcome(id).unwrap();
        assert_eq!(net.nodes[both[1 - winner].0].cancelled.len(), 1);
        // Nobody has claim_peers.
        assert_eq!(net.nodes[both[winner].0].dials, 0);
        net.nodes.iter().for_each(Node::assert_idle);
    }
}

#[test]
fn one_failure_waits_for_the_other_attempt() {
    for (loser, last) in [(0, Ok(())), (1, Ok(())), (0, Err(Unexpected)), (1, Err(Unexpected))] {
        let mut net = fleet(|_| {});
        let (id, both) = twins(&mut net);
        net.answer(&both[loser], Err(Unexpected));
        assert!(net.nodes[CLIENT].outcomes.is_empty());
        net.answer(&both[1 - loser], last);
        assert_eq!(net.nodes[CLIENT].outcome(id).map(drop).map_err(|error| error.code()), last);
        net.nodes.iter().for_each(Node::assert_idle);
    }
}

#[test]
fn cancelling_the_call_ends_both() {
    let mut net = fleet(|_| {});
    let (id, both) = twins(&mut net);
    net.nodes[CLIENT].channel.cancel(net.now, id);
    net.settle();
    assert!(both.iter().all(|(side, _)| net.nodes[*side].cancelled.len() == 1));
    assert_eq!(net.nodes[CLIENT].outcomes.len(), 1);
    net.nodes.iter().for_each(Node::assert_idle);
}

#[test]
fn a_server_that_has_answered_claims_the_request() {
    let mut net = fleet(|config| config.set_text("claim_peers", "127.0.0.0/8").unwrap());
    let (id, both) = twins(&mut net);
    net.stalled[CLIENT] = true;
    net.answer(&both[1], Ok(()));
    assert!(net.nodes[both[0].0].cancelled[0].1.message().contains("claimed"));
    net.nodes[CLIENT].outcome(id).unwrap();
    net.stalled[CLIENT] = false;
    net.advance(ms(62_000));
    assert_eq!(net.nodes[both[1].0].channel.load().connections, 1);
}

#[test]
fn a_claim_that_comes_before_its_request_refuses_that() {
    let mut net = fleet(|config| {
        config
            .set_text("claim_peers", "127.0.0.1")
            .and_then(|()| config.set_text("claim_at", "start"))
            .unwrap()
    });
    let id = net.call(CLIENT, balanced(&[("se", "2")]));
    let first = net.arrival();
    net.advance(ms(100));
    assert!(net.arrivals().is_empty() && net.nodes[CLIENT].outcomes.is_empty());
    assert_eq!(net.nodes[CLIENT].channel.stats().endpoints().len(), 0);
    net.answer(&first, Err(Unexpected));
    assert_error(net.nodes[CLIENT].outcome(id), Unexpected, "so it was answered");
    assert_eq!(net.nodes[CLIENT].channel.stats().endpoints()[0].backups, 1);
}

#[test]
fn a_server_dials_only_what_claim_peers_allows() {
    for (named, dialed) in [
        ("127.0.0.1:7", true),
        ("allowed:7", true),
        ("allowed:8", false),
        ("127.0.0.2:7", false),
        ("localhost:7", false),
        ("ttheader://127.0.0.1:7", false),
        ("127.0.0.1:7?plain", false),
    ] {
        let mut config = Config::new("echo");
        config.set_text("claim_peers", "127.0.0.1,allowed:7").unwrap();
        let mut script = Script::server(config, "go");
        let headers = [RAW, &[("cas", named)]].concat();
        script.send(&call_req(2, 0, &headers, &unchecked(&[b"echo", b"", b""])));
        assert_eq!(script.socket_events.len(), usize::from(dialed), "{named}");
        assert_eq!(script.node.requests.len(), 1);
    }
}

#[test]
fn early_claims_are_kept_briefly_and_only_for_backup_requests() {
    let claim =
        |tracing: [u8; 25]| frame(0xc1, 9, &[&1000u32.to_be_bytes()[..], &tracing].concat());
    let backup =
        call_req(2, 0, &[RAW, &[("caf", "a:1")]].concat(), &unchecked(&[b"echo", b"", b""]));
    let mut script = Script::server(Config::new("echo"), "go");
    script.send(&claim([7; 25]));
    script.expect_service();
    script.send(&backup);
    script.expect_error(2, Cancelled, "claimed");

    for forget in [true, false] {
        script.send(&claim([7; 25]));
        match forget {
            true => script.advance(ms(1000)),
            false => (0..10_000u32).for_each(|n| {
                script.send(&claim(std::array::from_fn(|at| n.to_le_bytes()[at % 4])))
            }),
        }
        script.send(&backup);
        script.node.echo_all(script.now);
        assert!(matches!(script.frames()[..], [(2, Frame::CallRes(..))]));
    }
}
