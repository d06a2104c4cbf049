//! Lookups that fail or hang, and what becomes of the connections to a peer that is removed.

use tchannel_core::ErrorCode::*;
use tchannel_core::*;

use crate::balancing::balanced;
use crate::net::*;
use crate::ttheader::thrift_call;

const SOURCES: [(&str, &str); 2] =
    [("dns+echo.test:2000", "127.0.0.1"), ("file://peers.json", r#"["127.0.0.1:2000"]"#)];

fn set_peers(net: &mut Net, peers: &[&str]) {
    let peers = Vec::from_iter(peers.iter().map(Name::new));
    net.nodes[CLIENT].channel.set_peers(net.now, None, &peers).unwrap();
    net.settle();
}

#[track_caller]
fn take_lookup(net: &mut Net) -> LookupId {
    let [(id, _)] = std::mem::take(&mut net.nodes[CLIENT].lookups).try_into().unwrap();
    id
}

fn answer(net: &mut Net, id: LookupId, answer: Result<&str, &str>) {
    net.nodes[CLIENT].channel.handle_lookup(net.now, id, answer.map(str::as_bytes));
    net.settle_echoing();
}

#[test]
fn a_failed_first_lookup_is_retried_soon() {
    for (source, found) in SOURCES {
        let mut net = Net::new();
        set_peers(&mut net, &[source]);
        for pause in [100, 200, 400, 800, 1000, 1000] {
            let id = take_lookup(&mut net);
            answer(&mut net, id, Err("try again"));
            assert_error(net.round_trip(balanced(&[])), NoPeer, "try again");
            net.advance(ms(pause / 2 - 1));
            assert!(net.nodes[CLIENT].lookups.is_empty(), "{source} did not back off");
            net.advance(ms(pause / 2 + 1));
        }
        let id = take_lookup(&mut net);
        answer(&mut net, id, Ok(found));
        net.round_trip(balanced(&[])).unwrap();
        assert_eq!(net.nodes[CLIENT].logs.len(), 1, "{:?}", net.nodes[CLIENT].logs);
    }
}

#[test]
fn a_failed_lookup_keeps_its_interval_while_earlier_peers_hold() {
    let mut net = Net::new();
    set_peers(&mut net, &[SOURCES[0].0]);
    for result in [Ok("127.0.0.1"), Err("try again")] {
        let id = take_lookup(&mut net);
        answer(&mut net, id, result);
        net.advance(ms(9999));
        assert!(net.nodes[CLIENT].lookups.is_empty());
        net.round_trip(balanced(&[])).unwrap();
        net.advance(ms(1));
    }
}

#[test]
fn a_lookup_that_hangs_is_given_up_and_its_late_answer_still_counts() {
    for ((source, found), as_option) in SOURCES.into_iter().flat_map(|s| [(s, true), (s, false)]) {
        let mut net = Net::new();
        if as_option {
            let mut config = Config::new("echo");
            config.peers.push(source.into());
            net.nodes[CLIENT].channel = Channel::new_at(net.now, config).unwrap();
        } else {
            set_peers(&mut net, &[source]);
        }
        let waiting = net.call(CLIENT, Call { timeout: Some(ms(60_000)), ..balanced(&[]) });
        net.advance(ms(9999));
        let hung = take_lookup(&mut net);
        assert!(net.nodes[CLIENT].outcomes.is_empty());

        net.advance(ms(101));
        assert_error(net.nodes[CLIENT].outcome(waiting), NoPeer, "no answer within 10s");
        assert_eq!(take_lookup(&mut net), hung);
        answer(&mut net, hung, Ok(found));
        net.round_trip(balanced(&[])).unwrap();
    }
}

#[test]
fn a_process_that_was_held_up_still_gets_to_make_its_lookup() {
    let mut net = Net::new();
    set_peers(&mut net, &[SOURCES[0].0]);
    net.now += ms(60_000);
    let waiting = net.call(CLIENT, balanced(&[]));
    net.advance(ms(500));
    let id = take_lookup(&mut net);
    answer(&mut net, id, Ok(SOURCES[0].1));
    net.nodes[CLIENT].outcome(waiting).unwrap();
}

#[test]
fn a_running_lookup_leaves_no_timer_after_closing() {
    let mut net = Net::new();
    set_peers(&mut net, &[SOURCES[0].0]);
    let id = take_lookup(&mut net);
    net.nodes[CLIENT].channel.close(net.now, None);
    answer(&mut net, id, Err("too late"));
    assert!(net.nodes[CLIENT].closed);
    assert_eq!(net.nodes[CLIENT].channel.load(), Load::default());
}

#[test]
fn no_kind_of_connection_outlives_a_removed_peer() {
    let peer = format!("ttheader://{}", ADDRESSES[SERVER]);
    let call = Call { peer: None, timeout: Some(ms(9000)), ..thrift_call("", b"x") };
    for kind in ["idle call", "one-way call", "ping", "running call"] {
        let mut net = Net::new();
        set_peers(&mut net, &[&peer]);
        let id = match kind {
            "ping" => net.nodes[CLIENT].channel.ping(net.now, None, None).unwrap(),
            _ => net.call(CLIENT, Call { oneway: kind == "one-way call", ..call.clone() }),
        };
        if kind == "running call" {
            net.settle()
        } else {
            net.settle_echoing()
        }
        assert_eq!(net.nodes[CLIENT].channel.load().connections, 1, "{kind}");

        set_peers(&mut net, &[]);
        net.advance(ms(2500));
        net.nodes[SERVER].echo_all(net.now);
        net.advance(ms(2500));
        net.nodes[CLIENT].outcome(id).unwrap();
        assert_eq!(net.nodes[CLIENT].channel.load(), Load::default(), "{kind}");
    }
}

#[test]
fn a_connection_dialed_for_a_queued_call_does_not_outlive_a_removed_peer() {
    let mut net = Net::with(|_, config| config.max_pool_connections = 1);
    set_peers(&mut net, &[&format!("ttheader://{}", ADDRESSES[SERVER])]);
    let call = |timeout| Call { peer: None, timeout: Some(ms(timeout)), ..thrift_call("", b"x") };
    let [_, queued] = [100, 9000].map(|timeout| net.call(CLIENT, call(timeout)));
    set_peers(&mut net, &[]);
    // The first call times out unanswered, which spoils its connection.
    net.stalled[SERVER] = true;
    net.advance(ms(200));
    net.stalled[SERVER] = false;
    net.settle();
    net.nodes[SERVER].echo_all(net.now);
    net.advance(ms(2500));
    net.nodes[CLIENT].outcome(queued).unwrap();
    assert_eq!((net.nodes[CLIENT].dials, net.nodes[CLIENT].channel.load()), (2, Load::default()));
}
