//! Which peer a call goes to, and where the peers come from.

use tchannel_core::ErrorCode::*;
use tchannel_core::*;

use crate::net::*;

/// A client, and its three peers.
pub fn fleet(configure: impl Fn(&mut Config)) -> Net<4> {
    Net::of(|side, config| {
        if side == CLIENT {
            config.peers = ADDRESSES[1..4].iter().map(|peer| (*peer).into()).collect();
        }
        configure(config);
    })
}

pub fn balanced(headers: &[(&str, &str)]) -> Call {
    let mut call = Call { peer: None, ..echo_call(SERVER, "body") };
    headers.iter().for_each(|(key, value)| call.transport.set(key, value));
    call
}

/// How many of `count` calls, one at a time, each node answers.
fn spread(net: &mut Net<4>, count: usize) -> [usize; 4] {
    let mut counts = [0; 4];
    for _ in 0..count {
        let id = net.call(CLIENT, balanced(&[]));
        let arrival = net.arrival();
        net.answer(&arrival, Ok(()));
        net.nodes[CLIENT].outcome(id).unwrap();
        counts[arrival.0] += 1;
    }
    counts
}

fn set_peers(net: &mut Net<4>, service: Option<&str>, peers: &[&str]) {
    let peers = Vec::from_iter(peers.iter().map(Name::new));
    net.nodes[CLIENT].channel.set_peers(net.now, service, &peers).unwrap();
    net.settle();
}

#[test]
fn calls_go_to_the_least_loaded_and_share_by_weight() {
    let mut net = fleet(|_| {});
    assert_eq!(spread(&mut net, 30), [0, 10, 10, 10]);
    net.call(CLIENT, balanced(&[]));
    let held = net.arrival();
    assert_eq!(spread(&mut net, 30)[held.0], 0);
    net.answer(&held, Ok(()));
    set_peers(&mut net, Some("echo"), &["127.0.0.1:2000?weight=30", ADDRESSES[2]]);
    assert_eq!(spread(&mut net, 40), [0, 30, 10, 0]);
    set_peers(&mut net, Some("echo"), &[]);
    assert!(spread(&mut net, 30)[3] >= 9);
    net.nodes[CLIENT].assert_idle();
}

#[test]
fn a_peer_that_is_down_is_probed_with_growing_pauses_and_costs_no_call() {
    let mut net = fleet(|_| {});
    net.listening[1] = false;
    assert_eq!(spread(&mut net, 10), [0, 0, 5, 5]);
    let (mut probes, mut dials, start) = (vec![net.now], net.nodes[CLIENT].dials, net.now);
    while net.now < start + ms(60_000) {
        net.advance(ms(100));
        spread(&mut net, 1);
        if std::mem::replace(&mut dials, net.nodes[CLIENT].dials) < dials {
            probes.push(net.now);
        }
    }
    for (pair, limit) in probes.windows(2).zip([1000, 2000, 4000, 8000, 16_000, 16_000]) {
        assert!((ms(limit / 2)..=ms(limit + 100)).contains(&(pair[1] - pair[0])), "{probes:?}");
    }
    assert!(probes.len() > 6);
    net.listening[1] = true;
    net.advance(ms(16_000));
    assert!(spread(&mut net, 30)[1] >= 9);
}

#[test]
fn peers_whose_calls_fail_are_set_aside_but_never_all() {
    let mut net = fleet(|_| {});
    let mut counts = [0; 4];
    for _ in 0..60 {
        net.call(CLIENT, balanced(&[]));
        let arrival = net.arrival();
        net.answer(&arrival, Err(Unexpected));
        counts[arrival.0] += 1;
    }
    counts.sort();
    assert_eq!(counts, [0, 5, 5, 50]);
}

#[test]
fn a_peer_file_is_waited_for_followed_and_kept_when_it_goes_bad() {
    let mut net = fleet(|_| {});
    set_peers(&mut net, None, &["file://peers.json"]);
    let early = net.call(CLIENT, balanced(&[]));
    let answer = |net: &mut Net<4>, answer: Result<&str, &str>| {
        let (id, lookup) = net.nodes[CLIENT].lookups.pop().expect("no lookup");
        assert_eq!(lookup, Lookup::File("peers.json".into()));
        net.nodes[CLIENT].channel.handle_lookup(net.now, id, answer.map(str::as_bytes));
        net.settle_echoing();
        net.advance(ms(1000));
    };
    answer(&mut net, Ok(r#"["127.0.0.1:2000", "127.0.0.1:3000"]"#));
    net.nodes[CLIENT].outcome(early).unwrap();
    for bad in [Ok("["), Ok("["), Ok(r#"["file://other"]"#), Err("no such file")] {
        answer(&mut net, bad);
        assert_eq!(spread(&mut net, 4), [0, 2, 2, 0]);
    }
    assert_eq!(net.nodes[CLIENT].logs.iter().filter(|line| line.contains("peers.json")).count(), 3);

    net.call(CLIENT, Call { timeout: Some(ms(9000)), ..balanced(&[]) });
    let held = net.arrival();
    answer(&mut net, Ok(r#"["127.0.0.1:4000"]"#));
    assert_eq!(spread(&mut net, 4), [0, 0, 0, 4]);
    assert!(net.nodes[held.0].cancelled.is_empty());
    net.answer(&held, Ok(()));
    net.advance(ms(1000));
    assert_eq!(net.nodes[CLIENT].channel.load().connections, 1);
    answer(&mut net, Ok("[]"));
    assert_error(net.round_trip(balanced(&[])), NoPeer, "\"echo\"");
}

#[test]
fn each_address_of_a_name_is_a_peer_with_that_name_for_tls() {
    let mut config = Config::new("a");
    config.tls = true;
    let (mut channel, now) = (Channel::new(config).unwrap(), std::time::Instant::now());
    channel.set_peers(now, Some("b"), &["dns+ttheader://B.test:80?multiplex".into()]).unwrap();
    let mut resolve = |now, answer: &str| {
        channel.handle_timeout(now);
        let Some(Event::Lookup(id, Lookup::Host(host))) = channel.poll_event() else { panic!() };
        channel.handle_lookup(now, id, Ok(answer.as_bytes()));
        assert_eq!((host.as_str(), channel.poll_timeout()), ("b.test", Some(now + ms(10_000))));
        Vec::from_iter(channel.peers_of("b").into_iter().map(|state| state.peer))
    };
    let at = |ip| format!("ttheader://{ip}:80?multiplex&tls=b.test");
    assert_eq!(resolve(now, "10.0.0.2\n::1\n10.0.0.1\n10.0.0.1"), [at("10.0.0.1"), at("10.0.0.2")]);
    assert_eq!(resolve(now + ms(10_000), "::2"), [at("[::2]")]);
}

#[test]
fn only_the_keys_of_a_peer_that_leaves_move() {
    let mut net = fleet(|_| {});
    let owners = |net: &mut Net<4>| {
        Vec::from_iter((0..300).map(|key| {
            net.call(CLIENT, balanced(&[("sk", &key.to_string())]));
            let arrival = net.arrival();
            net.answer(&arrival, Ok(()));
            arrival.0
        }))
    };
    let before = owners(&mut net);
    assert!((1..4).all(|peer| before.iter().filter(|owner| **owner == peer).count() > 70));
    net.listening[2] = false;
    net.reset(2);
    let after = owners(&mut net);
    assert!(before.iter().zip(&after).all(|(old, new)| (old == new) != (*old == 2)));
}

#[test]
fn a_circuit_opens_for_its_domain_alone_and_closes_after_a_trial() {
    let mut net = Net::new();
    let call =
        |domain| Call { peer: Some(ADDRESSES[SERVER].into()), ..balanced(&[("fd", domain)]) };
    let finish = |net: &mut Net, call, answer| {
        net.call(CLIENT, call);
        let arrival = net.arrival();
        net.answer(&arrival, answer);
    };
    for answer in [Ok(()), Err(BadRequest), Err(Unexpected)].repeat(10) {
        finish(&mut net, call("db"), answer);
    }
    assert_error(net.round_trip(call("db")), Unhealthy, "failure domain \"db\" is open");
    net.round_trip(call("cache")).unwrap();
    net.advance(ms(5000));
    finish(&mut net, call("db"), Err(Timeout));
    assert_error(net.round_trip(call("db")), Unhealthy, "");

    // A response names the domain of its endpoint.
    let (_, request) = net.hold(echo_call(SERVER, ""));
    let response = Response { transport: call("db").transport, ..Response::default() };
    net.nodes[SERVER].channel.respond(net.now, request.id, response);
    net.settle();
    assert_error(net.round_trip(echo_call(SERVER, "")), Unhealthy, "\"db\"");
    net.advance(ms(5000));
    (0..3).for_each(|_| _ = net.round_trip(call("db")).unwrap());
}
