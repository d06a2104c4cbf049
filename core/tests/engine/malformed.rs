//! Bad frames get an error frame, and harm no more than they must.

use proptest::prelude::*;
use tchannel_core::ErrorCode::*;
use tchannel_core::tchannel::frame::NO_ID;
use tchannel_core::*;

use crate::net::*;
use crate::script::*;

fn server() -> Script {
    Script::server(Config::new("echo"), "go")
}

#[test]
fn a_bad_request_ends_only_that_call() {
    let args = unchecked(&[b"echo", b"", b"body"]);
    let with = |extra: &[(&str, &str)]| call_req(5, 0, &[RAW, extra].concat(), &args);
    let keys: Vec<String> = (0..127).map(|i| i.to_string()).collect();
    let begun = call_req(5, 1, RAW, &unchecked(&[b"echo"]));
    let then = |flags, rest: &[u8]| [begun.clone(), continued(0x13, 5, flags, rest)].concat();
    for (bytes, cause) in [
        (frame(3, 5, &[0, 0]), "ends 1 bytes into its 4-byte ttl"),
        (with(&[("as", "raw")]), "\"as\" appears twice"),
        (with(&[("k", "1"), ("k", "2")]), "\"k\" appears twice"),
        (with(&[("", "v")]), "must have 1 to 16 bytes"),
        (with(&[("12345678901234567", "v")]), "must have 1 to 16 bytes"),
        (
            with(&keys.iter().map(|key| (key.as_str(), "")).collect::<Vec<_>>()),
            "129 transport headers",
        ),
        (call_req(5, 0, &RAW[1..], &args), "\"as\" is required"),
        (call_req(5, 0, &RAW[..1], &args), "\"cn\" is required"),
        (call_req(5, 0, RAW, &[9]), "unknown checksum type 0x09"),
        (call_req(5, 0, RAW, &[&[3, 0, 0, 0, 1], &args[1..]].concat()), "crc32c checksum mismatch"),
        (call_req(5, 0, RAW, &[0, 0xff, 0xff, 1]), "65535-byte argument"),
        (call_req(5, 0, RAW, &unchecked(&[b"echo", b""])), "ends in arg2"),
        (call_req(5, 0, RAW, &unchecked(&[b"echo", b"", b"", b""])), "more than three"),
        (call_req(5, 0, RAW, &unchecked(&[&[b'e'; 16_385], b"", b""])), "arg1 is longer"),
        (
            call_req(5, 0, &[("as", "json"), RAW[1]], &args),
            "echo::echo: the body is not valid JSON",
        ),
        (then(0, &[1, 0, 0, 0, 0]), "changed from none to crc32"),
        (then(3, &[0]), "streaming flag"),
        (then(1, &unchecked(&[&[b'e'; 16_381]])), "arg1 is longer"),
        ([begun.clone(), begun.clone()].concat(), "id 5 is in use"),
        (continued(0x13, 5, 1, &[0]), "no request with id 5"),
    ] {
        let mut script = server();
        script.send(&bytes);
        script.expect_error(5, BadRequest, cause);
        assert!(script.node.requests.is_empty());
        script.expect_service();
    }
}

#[test]
fn the_rest_of_a_refused_request_is_dropped_in_silence() {
    let mut script = server();
    script.send(&call_req(5, 1, &[], &unchecked(&[b"echo", b"", b""])));
    (0..10).for_each(|_| script.send(&continued(0x13, 5, 1, &unchecked(&[b"more"]))));
    script.expect_error(5, BadRequest, "required");
    script.expect_service();
}

#[test]
fn a_repeated_id_cancels_the_running_handler() {
    let mut script = server();
    (0..2).for_each(|_| script.send(&good_request(5)));
    script.node.echo_all(script.now);
    script.expect_error(5, BadRequest, "id 5 is in use");
    assert_eq!(script.node.cancelled.len(), 1);
}

#[test]
fn a_request_with_no_time_left_or_no_end_times_out() {
    let mut script = server();
    let mut expired = good_request(5);
    expired[17..21].fill(0);
    script.send(&expired);
    script.expect_error(5, Timeout, "ttl of 0");
    script.send(&call_req(6, 1, RAW, &unchecked(&[b"echo", b"", b"never ends"])));
    script.advance(ms(1000));
    script.expect_error(6, Timeout, "within its ttl");
    assert!(script.node.requests.is_empty() && script.node.cancelled.is_empty());
    script.expect_service();
}

#[test]
fn a_bad_response_fails_only_that_call() {
    let begun = call_res(2, 1, &unchecked(&[b""]));
    for (bytes, cause) in [
        (frame(4, 2, &[0]), "1-byte code"),
        (
            call_res(2, 0, &[&[1, 0, 0, 0, 1], &chunks(&[b"", b"", b"x"])[..]].concat()),
            "crc32 checksum mismatch",
        ),
        (continued(0x14, 2, 0, &[0]), "out of order"),
        ([begun.clone(), begun].concat(), "out of order"),
        (frame(0xff, 2, &[6]), "malformed error"),
    ] {
        let (mut script, call) = Script::client(&[]);
        script.send(&bytes);
        assert_error(script.node.outcome(call), Protocol, cause);
        script.expect_service();
    }
}

#[track_caller]
fn assert_breaks(mut script: Script, bytes: &[u8], cause: &str) -> Script {
    script.send(bytes);
    script.send(&good_request(77));
    script.expect_error(NO_ID, Protocol, cause);
    assert!(script.node.logs[0].contains(cause));
    script.advance(ms(1000));
    assert!(matches!(script.socket_events[..], [Event::Shutdown(_), Event::Close(_)]));
    script
}

#[test]
fn bad_framing_ends_only_that_connection() {
    for (bytes, cause) in [
        (vec![0, 15, 3], "15 bytes is shorter than its header"),
        (frame(0x23, 5, &[]), "unknown frame type 0x23"),
        (init(1, 2, &[]), "init req after the handshake"),
        (good_request(NO_ID), "reserved id"),
        (frame(0xc0, 5, &[1]), "malformed cancel"),
        (frame(0xc1, 5, &[]), "malformed claim"),
    ] {
        let mut script = server();
        let other = script.accept();
        script.send(&init(1, 2, &[]));
        script.frames();
        let mut script = assert_breaks(script, &bytes, cause);
        script.connection = other;
        script.expect_service();
    }
}

#[test]
fn a_bad_handshake_is_refused() {
    for (bytes, cause) in [
        (b"GET / HTTP/1.1\r\n".to_vec(), "speaks HTTP"),
        (good_request(1), "expected init req, not call req"),
        (init(2, 2, &[]), "expected init req, not init res"),
        (init(1, 1, &[]), "protocol version 1 is not 2"),
        (frame(1, 1, &[0, 2, 0xff, 0xff]), "malformed init req"),
    ] {
        let script = assert_breaks(Script::accepted(Config::new("echo")), &bytes, cause);
        assert_eq!(script.node.channel.load(), Load::default());
    }
    for (bytes, cause) in [(init(2, 3, &[]), "version 3"), (init(1, 2, &[]), "expected init res")] {
        let (script, call) = Script::dialed(Config::new("echo"));
        assert_error(assert_breaks(script, &bytes, cause).node.outcome(call), Protocol, cause);
    }
}

proptest! {
    #![proptest_config(crate::simulation::seeded(3000))]

    /// Whatever happens to the bytes, we write well-formed frames and end with no state.
    #[test]
    fn damage_never_panics_or_leaks(
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6),
        read_size in 1..200usize,
    ) {
        let (mut script, call) = Script::client(&[("tchannel_language", "go")]);
        let mut bytes = [
            call_req(1, 1, RAW, &unchecked(&[b"echo", b"he"])),
            call_res(2, 1, &unchecked(&[b"", b"", b"bo"])),
            good_request(2),
            continued(0x13, 1, 0, &unchecked(&[b"ad", b"body"])),
            frame(0xc0, 2, &[0; 31]),
            frame(0xd0, 3, &[]),
            continued(0x14, 2, 0, &unchecked(&[b"dy"])),
            error_frame(2, 3, "busy"),
        ].concat();
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        bytes.chunks(read_size).for_each(|read| script.send(read));
        script.node.echo_all(script.now);
        script.frames();
        script.node.channel.handle_closed(script.now, script.connection, None);
        script.take_events();
        prop_assert!(script.node.outcomes.contains_key(&call));
        prop_assert_eq!(script.node.channel.load(), Load::default());
    }
}
