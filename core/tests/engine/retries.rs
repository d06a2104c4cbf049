//! When a call is made again.

use tchannel_core::ErrorCode::*;
use tchannel_core::*;

use crate::balancing::{balanced, fleet};
use crate::net::*;

#[test]
fn the_flags_and_the_error_decide() {
    // None stands for a connection that is lost while the handler runs.
    for (failure, repeated_with) in [
        (Some(Busy), "-,c,t,ct"),
        (Some(Declined), "-,c,t,ct"),
        (None, "c,ct"),
        (Some(Network), "c,ct"),
        (Some(Timeout), "t,ct"),
        (Some(Unexpected), ""),
        (Some(BadRequest), ""),
        (Some(Unhealthy), ""),
        (Some(Cancelled), ""),
    ] {
        for flags in ["-", "n", "c", "t", "ct"] {
            let mut net = fleet(|_| {});
            let id = net.call(CLIENT, balanced(&[("re", flags)][..usize::from(flags != "-")]));
            let first = net.arrival();
            match failure {
                Some(code) => net.answer(&first, Err(code)),
                None => net.reset(first.0),
            }
            if repeated_with.split(',').any(|with| with == flags) {
                let second = net.arrival();
                assert!(
                    second.0 != first.0
                        && second.1.head.tracing.span_id != first.1.head.tracing.span_id
                );
                net.answer(&second, Ok(()));
                assert_eq!(net.nodes[CLIENT].outcome(id).unwrap().args.body.into_bytes(), "body");
            } else {
                assert!(net.arrivals().is_empty(), "{failure:?} with {flags}");
                assert_error(net.nodes[CLIENT].outcome(id), failure.unwrap_or(Network), "");
            }
            net.nodes[CLIENT].assert_idle();
        }
    }
}

#[test]
fn attempts_share_one_deadline_and_end_with_the_peers() {
    let mut net = fleet(|config| config.attempt_timeout = ms(300));
    let id = net.call(CLIENT, balanced(&[("re", "t")]));
    for ttl in [300, 300, 400] {
        assert_eq!(net.arrival().1.head.ttl, ms(ttl));
        assert!(net.nodes[CLIENT].outcomes.is_empty());
        net.advance(ms(ttl));
    }
    assert_error(net.nodes[CLIENT].outcome(id), Timeout, "");
    let stats = &net.nodes[CLIENT].channel.stats().endpoints()[0];
    assert_eq!(
        (stats.calls, stats.retries, stats.errors["timeout"], stats.max),
        (1, 2, 1, ms(1000))
    );
    net.nodes[CLIENT].assert_idle();
}

#[test]
fn busy_does_not_hide_that_an_earlier_attempt_may_have_run() {
    let mut net = fleet(|_| {});
    let id = net.call(CLIENT, Call { retry_limit: Some(1), ..balanced(&[("re", "c")]) });
    let first = net.arrival();
    net.reset(first.0);
    let second = net.arrival();
    net.answer(&second, Err(Busy));
    assert_error(net.nodes[CLIENT].outcome(id), Network, "connection reset");
}

#[test]
fn the_budget_bounds_what_retries_add() {
    let (mut net, mut attempts) = (fleet(|_| {}), 0);
    for _ in 0..1000 {
        net.call(CLIENT, balanced(&[]));
        while let Some(arrival) = net.arrivals().pop() {
            attempts += 1;
            net.answer(&arrival, Err(Busy));
        }
    }
    assert_eq!(attempts, 1000 + 100 + 200);
}

#[test]
fn a_stream_moves_on_only_until_it_is_sent() {
    let mut net = fleet(|_| {});
    net.listening[1..3].fill(false);
    let id = net.call(
        CLIENT,
        Call { endpoint: "stream".into(), streamed: true, ..balanced(&[("re", "c")]) },
    );
    let arrival = net.arrival();
    assert_eq!(net.nodes[3].take_chunks(net.now, arrival.1.id.into()), ["body"]);
    assert_eq!(net.nodes[CLIENT].writable, [id.into()]);

    let mut net = fleet(|_| {});
    let id = net.call(
        CLIENT,
        Call { endpoint: "stream".into(), streamed: true, ..balanced(&[("re", "c")]) },
    );
    let arrival = net.arrival();
    net.answer(&arrival, Err(Busy));
    assert_error(net.nodes[CLIENT].outcome(id), Busy, "");
}

#[test]
fn bad_flags_are_refused() {
    assert_error(
        fleet(|_| {}).round_trip(balanced(&[("re", "always")])),
        BadRequest,
        "c, t, ct or n",
    );
}

#[test]
fn busy_does_not_hide_that_a_later_attempt_ran() {
    let mut net = fleet(|_| {});
    let id = net.call(CLIENT, balanced(&[]));
    for code in [Busy, Cancelled] {
        let arrival = net.arrival();
        net.answer(&arrival, Err(code));
    }
    assert_error(net.nodes[CLIENT].outcome(id), Cancelled, "");
}
