//! Two channels do things in random order. Each call ends exactly once, with its own answer or an
//! error, and no state is left.

use std::collections::HashMap;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use tchannel_core::*;

use crate::net::*;

/// The same cases on every run, unless `PROPTEST_RNG_SEED` and `PROPTEST_CASES` ask for others.
pub fn seeded(cases: u32) -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if config.rng_seed == RngSeed::Random {
        (config.rng_seed, config.cases) = (RngSeed::Fixed(0x7c4a), cases);
    }
    config
}

#[derive(Clone, Debug)]
enum Action {
    Call { len: usize, timeout: u64, parent: Option<Index> },
    Ping,
    Cancel(Index),
    Echo(Index),
    Fail(Index),
    Transfer { reads: usize, size: usize },
    Tick(u64),
    Stall(bool),
    Reset,
    Close(u64),
}

fn action() -> impl Strategy<Value = Action> {
    let len = prop_oneof![4 => 0..100usize, 1 => 60_000..250_000usize];
    prop_oneof![
        60 => (len, 1..3000u64, any::<Option<Index>>())
            .prop_map(|(len, timeout, parent)| Action::Call { len, timeout, parent }),
        5 => Just(Action::Ping),
        12 => any::<Index>().prop_map(Action::Cancel),
        40 => any::<Index>().prop_map(Action::Echo),
        6 => any::<Index>().prop_map(Action::Fail),
        80 => (1..12usize, prop_oneof![1..200usize, Just(usize::MAX)])
            .prop_map(|(reads, size)| Action::Transfer { reads, size }),
        20 => (0..400u64).prop_map(Action::Tick),
        6 => prop::bool::weighted(0.3).prop_map(Action::Stall),
        2 => Just(Action::Reset),
        1 => (0..2000u64).prop_map(Action::Close),
    ]
}

/// Returns how many calls were answered.
fn run(actions: Vec<(usize, Action)>) -> usize {
    let mut net = Net::with(|_, config| {
        (config.max_inbound_calls, config.max_unsent_bytes) = (6, 70_000);
        (config.max_message_bytes, config.max_connection_buffer_bytes) = (200_000, 300_000);
        (config.keepalive_interval, config.keepalive_timeout) = (ms(700), ms(700));
    });
    let mut made: [Vec<CallId>; 2] = Default::default();
    let mut bodies: HashMap<(usize, CallId), Bytes> = HashMap::new();
    for (step, (side, action)) in actions.into_iter().enumerate() {
        let (now, node) = (net.now, &mut net.nodes[side]);
        let held = node.requests.len();
        match action {
            Action::Call { len, timeout, parent } => {
                let body = Bytes::from([&step.to_be_bytes(), &pattern(len)[..]].concat());
                let parent =
                    parent.filter(|_| held > 0).map(|at| at.get(&node.requests).as_parent());
                let call = Call {
                    parent,
                    timeout: Some(ms(timeout)),
                    ..echo_call(1 - side, body.clone())
                };
                if let Ok(id) = node.channel.call(now, call) {
                    made[side].push(id);
                    bodies.insert((side, id), body);
                }
            }
            Action::Ping => {
                made[side].extend(node.channel.ping(now, Some(ADDRESSES[1 - side].into()), None))
            }
            Action::Cancel(at) if !made[side].is_empty() => {
                node.channel.cancel(now, *at.get(&made[side]))
            }
            // The request stays on the list, so it may be answered again or after it has ended.
            Action::Echo(at) if held > 0 => {
                let Request { id, args, .. } = at.get(&node.requests[held.saturating_sub(4)..]);
                node.channel.respond(
                    now,
                    *id,
                    Response { args: args.clone(), ..Response::default() },
                );
            }
            Action::Fail(at) if held > 0 => {
                node.channel.fail(at.get(&node.requests).id, ErrorCode::Busy.with("no"))
            }
            Action::Cancel(_) | Action::Echo(_) | Action::Fail(_) => {}
            Action::Transfer { reads, size } => (0..reads).for_each(|_| _ = net.step(size)),
            Action::Tick(millis) => {
                node.channel.handle_timeout(now + ms(millis));
                net.now += ms(millis);
            }
            Action::Stall(stalled) => net.stalled[side] = stalled,
            Action::Reset => net.reset_all(),
            Action::Close(timeout) => node.channel.close(now, Some(ms(timeout))),
        }
    }

    net.stalled = [false; 2];
    // Past every deadline, and between two rounds of keepalive.
    net.advance(ms(31_000));
    let mut answered = 0;
    for side in [CLIENT, SERVER] {
        let node = &mut net.nodes[side];
        node.assert_idle();
        assert_eq!(node.outcomes.len(), made[side].len());
        for id in &made[side] {
            match (node.outcome(*id), bodies.get(&(side, *id))) {
                (Ok(response), Some(body)) => {
                    assert!(response.args.body.into_bytes() == body);
                    answered += 1;
                }
                (Err(error), _) => assert!(!error.message().contains("malformed"), "{error}"),
                (Ok(_), None) => {}
            }
        }
        let mut cancelled: Vec<_> = node.cancelled.iter().map(|(id, _)| *id).collect();
        cancelled.sort_unstable();
        assert!(cancelled.is_sorted_by(|a, b| a < b), "a request was cancelled twice");
    }
    net.nodes.iter_mut().for_each(|node| node.channel.close(net.now, None));
    net.advance(ms(1000));
    assert!(net.nodes.iter().all(|node| node.closed && node.channel.load() == Load::default()));
    answered
}

#[test]
fn every_call_ends_once_and_leaves_nothing() {
    let answered = std::cell::Cell::new(0);
    let config = seeded(600);
    let cases = config.cases as usize;
    proptest!(config, |(actions in prop::collection::vec((0..2usize, action()), 0..200))| {
        answered.set(answered.get() + run(actions));
    });
    assert!(answered.get() > cases, "only {} calls succeeded, which shows little", answered.get());
}
