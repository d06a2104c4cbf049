//! Real connections of the three Uber implementations decode to what was sent.

use std::collections::HashMap;

use bytes::Bytes;
use proptest::prelude::*;
use tchannel_core::Checksum;
use tchannel_core::tchannel::Reassembler;
use tchannel_core::tchannel::deframer::Deframer;
use tchannel_core::tchannel::frame::{Control, Frame};

use crate::net::pattern;

/// One line for each message.
fn describe(stream: &Bytes, mut read_sizes: impl Iterator<Item = usize>) -> Vec<String> {
    let (mut stream, mut deframer, mut lines) = (stream.clone(), Deframer::default(), Vec::new());
    let mut open: HashMap<u32, (String, Reassembler, [Vec<u8>; 3])> = HashMap::new();
    while !stream.is_empty() {
        deframer.push(stream.split_to(read_sizes.next().unwrap().min(stream.len())));
        while let Some(raw) = deframer.next_frame().unwrap() {
            let (id, kind) = (raw.id, raw.kind);
            let (title, fragment) = match Frame::decode(raw).unwrap() {
                Frame::CallReq(head, f) => (format!("req {} {}", head.scheme, head.service), f),
                Frame::CallRes(head, f) => {
                    (format!("res {} failed={}", head.scheme, head.failed), f)
                }
                Frame::CallReqContinue(f) | Frame::CallResContinue(f) => (String::new(), f),
                Frame::Control(control) => {
                    lines.push(match control {
                        Control::InitReq(init) | Control::InitRes(init) => {
                            format!("{kind} {}", init.get("tchannel_language").unwrap())
                        }
                        Control::Error { error, .. } => format!("{}: {error}", error.code().name()),
                        _ => kind.to_string(),
                    });
                    continue;
                }
            };
            let checksum = fragment.checksum;
            let (_, reassembler, args) =
                open.entry(id).or_insert((title, Reassembler::new(checksum), Default::default()));
            let part = reassembler.accept(fragment).unwrap();
            for (arg, more) in
                args.iter_mut().zip([part.endpoint, part.args.headers, part.args.body])
            {
                arg.extend(more.into_bytes());
            }
            if part.last {
                let (title, _, [arg1, arg2, arg3]) = open.remove(&id).unwrap();
                lines.push(message(&title, checksum, [&arg1, &arg2, &arg3]));
            }
        }
    }
    assert!(open.is_empty());
    lines
}

fn message(title: &str, checksum: Checksum, args: [&[u8]; 3]) -> String {
    let [arg1, arg2, arg3] = args.map(<[u8]>::escape_ascii);
    format!("{title} {} [{arg1}] [{arg2}] [{arg3}]", checksum.name())
}

fn read(file: String) -> Bytes {
    let path = format!("{}/tests/engine/captures/{file}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read(path).unwrap().into()
}

/// Each stream, and the messages that it holds.
fn captures() -> Vec<(Bytes, Vec<String>)> {
    use Checksum::*;
    let mut all = Vec::new();
    let mut add = |name: &str, side: &str, language: &str, messages: Vec<String>| {
        let init = format!("init {} {language}", if side == "client" { "req" } else { "res" });
        all.push((read(format!("{name}.{side}.bin")), [vec![init], messages].concat()));
    };

    for (name, checksum, headers, body) in [
        ("go-small", Crc32, "hd", pattern(10)),
        ("go-fragmented", Crc32, "hd", pattern(70_000)),
        // Despite its name. The last call of each `*-schemes` capture has no checksum.
        ("node-small-none", Crc32c, "hd", pattern(10)),
        ("node-small-crc32", Crc32, "hd", pattern(10)),
        ("node-small-crc32c", Crc32c, "hd", pattern(10)),
        ("node-small-farmhash", Farmhash, "hd", pattern(10)),
        ("node-fragmented-farmhash", Farmhash, "hd", pattern(70_000)),
        ("python-fragmented", Crc32c, "", vec![b'x'; 70_000].into()),
    ] {
        let language = name.split('-').next().unwrap();
        for (side, title, arg1, ping) in [
            ("client", "req raw echo", "echo", "ping req"),
            ("server", "res raw failed=false", "", "ping res"),
        ] {
            let mut messages =
                vec![message(title, checksum, [arg1.as_bytes(), headers.as_bytes(), &body])];
            messages.extend((language == "go").then(|| ping.to_owned()));
            add(name, side, language, messages);
        }
    }

    let line = |title, checksum, args: [&str; 3]| message(title, checksum, args.map(str::as_bytes));
    let json = |headers, body| line("res json failed=false", Crc32c, ["", headers, body]);
    let failure = |headers, body| line("res json failed=true", Crc32c, ["", headers, body]);
    let healthy =
        line("res thrift failed=false", Crc32c, ["", "\0\0", "\x0c\0\0\x02\0\x01\x01\0\0"]);
    let requests = vec![
        line("req json echo", Crc32c, ["jecho", r#"{"k":"v"}"#, r#"{"n":1}"#]),
        line("req json echo", Crc32c, ["jecho", "", r#"{"n":1}"#]),
        line("req json echo", Crc32c, ["jfail", "{}", "{}"]),
        line("req thrift echo", Crc32c, ["Meta::health", "\0\0", "\0"]),
        line("req raw other", None, ["echo", "", ""]),
    ];
    let go = vec![
        json("{\"k\":\"v\"}\n", "{\"n\":1}\n"),
        json("null\n", "{\"n\":1}\n"),
        failure("null\n", "{\"type\":\"error\",\"message\":\"boom\"}\n"),
        healthy.clone(),
        r#"bad-request: no handler for service "other" and method "echo""#.into(),
    ];
    let node = vec![
        json(r#"{"k":"v"}"#, r#"{"n":1}"#),
        json("null", r#"{"n":1}"#),
        failure("", r#"{"type":"boom"}"#),
        r#"bad-request: no such endpoint service="echo" endpoint="Meta::health""#.into(),
        "bad-request: unknown service other".into(),
    ];
    let python = vec![
        json(r#"{"k": "v"}"#, r#"{"n": 1}"#),
        json("{}", r#"{"n": 1}"#),
        "bad-request: Endpoint 'jfail' is not defined".into(),
        healthy,
        line("res raw failed=false", None, ["", "", ""]),
    ];
    for (language, responses) in [("go", go), ("node", node), ("python", python)] {
        add(&format!("{language}-schemes"), "client", "python", requests.clone());
        add(&format!("{language}-schemes"), "server", language, responses);
    }
    all
}

#[test]
fn every_capture_is_described() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/engine/captures");
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    assert_eq!(files.filter(|path| path.extension().unwrap() == "bin").count(), captures().len());
}

#[test]
fn whole_and_byte_by_byte() {
    for (stream, expected) in captures() {
        for size in [usize::MAX, 1] {
            assert_eq!(describe(&stream, std::iter::repeat(size)), expected);
        }
    }
}

#[test]
fn split_in_two_anywhere_near_a_field() {
    for (stream, expected) in captures() {
        // The middle of a long argument is left to the random splits.
        for at in (1..stream.len()).filter(|at| *at < 650 || (65_650..65_800).contains(at)) {
            assert_eq!(describe(&stream, [at, usize::MAX].into_iter()), expected, "split at {at}");
        }
    }
}

proptest! {
    #![proptest_config(crate::simulation::seeded(24))]

    #[test]
    fn split_at_random(sizes in prop::collection::vec(prop_oneof![1..40usize, 1..40_000usize], 1..12)) {
        for (stream, expected) in captures() {
            prop_assert_eq!(describe(&stream, sizes.iter().copied().cycle()), expected);
        }
    }
}
