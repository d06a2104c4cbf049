//! The Go package repeats the driver policies for which libtchannel has no entry point. This test
//! keeps a file of the engine's decisions up to date, and Go's `policy_test.go` holds the copies to it.

use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tchannel_core::ErrorCode;
use tchannel_core::driver::{
    ACCEPT_BACKOFF, ErrorSource, RetryOn, RoutingOption, TimerState, check_listen, reaches_caller,
    routing_headers,
};

fn codes_that_reach_the_caller(source: ErrorSource) -> Vec<u16> {
    let codes = ErrorCode::ALL.into_iter().filter(|code| reaches_caller(source, *code));
    codes.map(ErrorCode::number).collect()
}

/// The headers of a call whose text options are their own names, or of one whose options are empty.
fn routing(all_set: bool) -> Value {
    let text = |name| if all_set { name } else { "" };
    let options = [
        RoutingOption::RetryFlags(text("RetryOn")),
        RoutingOption::ShardKey(text("ShardKey")),
        RoutingOption::RoutingDelegate(text("RoutingDelegate")),
        RoutingOption::FailureDomain(text("FailureDomain")),
        RoutingOption::Backup(all_set),
    ];
    routing_headers(options).collect()
}

/// Steps of one timer: whether it has fired, the next deadline in seconds, and whether it moves.
fn timer() -> Value {
    let (start, mut timer) = (Instant::now(), TimerState::default());
    let steps = [(false, 10), (false, 10), (false, 20), (false, 5), (false, 7), (true, 20)];
    let step = |(fired, seconds)| {
        if fired {
            timer.fired();
        }
        let rearms = timer.rearm(Some(start + Duration::from_secs(seconds))).is_some();
        json!({"fired": fired, "seconds": seconds, "rearms": rearms})
    };
    steps.into_iter().map(step).collect()
}

fn listen() -> Value {
    let case = |(open, listening)| {
        let code = check_listen(open, listening).err().map_or(0, |why| why.code().number());
        json!({"open": open, "listening": listening, "code": code})
    };
    [(true, false), (true, true), (false, false), (false, true)].into_iter().map(case).collect()
}

#[test]
fn the_decisions_that_go_is_tested_against_are_up_to_date() {
    let decisions = json!({
        "acceptBackoffMillis": ACCEPT_BACKOFF.as_millis(),
        "codes": ErrorCode::ALL.map(ErrorCode::number),
        "passedOnFromHandler": codes_that_reach_the_caller(ErrorSource::Handler),
        "passedOnFromCall": codes_that_reach_the_caller(ErrorSource::Call),
        "retryFlags": Value::from_iter(RetryOn::ALL.map(|when| (when.name(), when.flags()))),
        "routingAllSet": routing(true),
        "routingNoneSet": routing(false),
        "timer": timer(),
        "listen": listen(),
    });
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../bindings-go/testdata/policies.json");
    if std::env::var_os("UPDATE_POLICIES").is_some() {
        std::fs::write(&path, format!("{decisions:#}\n")).unwrap();
    }
    let recorded: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    assert_eq!(recorded, decisions, "run this test with UPDATE_POLICIES=1, then Go's tests");
}
