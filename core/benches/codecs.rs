//! What the codecs and the engine take without sockets. An argument picks the cases that contain it.

#[path = "../tests/common/pair.rs"]
mod pair;

use std::hint::black_box;
use std::time::{Duration, Instant};

use tchannel_core::scheme::thrift::{decode_headers, encode_headers};
use tchannel_core::thrift::{Codec, Protocol, Schema, json};
use tchannel_core::trace::header;
use tchannel_core::{Config, Scheme};

use self::pair::Pair;

/// How often `--count` runs each case, after as many runs to warm up.
const COUNTED_RUNS: usize = 200;

fn counts_instructions() -> bool {
    std::env::args().any(|argument| argument == "--count")
}

/// The only function inside which callgrind is to collect. It dumps its counts on each return.
#[inline(never)]
fn counted_runs(run: &mut dyn FnMut()) {
    (0..COUNTED_RUNS).for_each(|_| run());
}

/// Prints the median time of one of the `count` things that `run` does. With `--count`, prints how
/// many of them ran in [`counted_runs`] instead.
fn measure(name: &str, count: usize, mut run: impl FnMut()) {
    let mut filters = std::env::args().skip(1).filter(|argument| !argument.starts_with("--"));
    if filters.any(|wanted| !name.contains(&wanted)) {
        return;
    }
    if counts_instructions() {
        (0..COUNTED_RUNS).for_each(|_| run());
        counted_runs(black_box(&mut run));
        return println!("{name}\t{}", COUNTED_RUNS * count);
    }
    let mut times = [(); 21].map(|()| {
        let (start, mut runs) = (Instant::now(), 0);
        while start.elapsed() < Duration::from_millis(50) {
            (0..16).for_each(|_| run());
            runs += 16;
        }
        start.elapsed().as_nanos() / (runs * count) as u128
    });
    times.sort();
    println!("| {name} | {} |", times[10]);
}

fn main() {
    if !counts_instructions() {
        println!("\n| | ns |\n|---|--:|");
    }
    let (thrift, text) =
        ([&[11, 0, 0, 0, 0, 0, 56][..], &[7; 56], &[0]].concat(), format!("{:?}", "x".repeat(62)));
    for (name, peer, scheme, body, balanced) in [
        ("TChannel call, raw", "a:1", Scheme::RAW, vec![7; 64], false),
        ("TChannel call, balanced", "a:1", Scheme::RAW, vec![7; 64], true),
        ("TChannel call, JSON", "a:1", Scheme::JSON, text.into(), false),
        ("TTHeader call", "ttheader://a:1?multiplex", Scheme::THRIFT, thrift.clone(), false),
    ] {
        let mut pair = Pair::new(peer, scheme, body, balanced);
        measure(name, 32, || pair.echo(32));
    }
    let mut pair = Pair::new("a:1", Scheme::RAW, vec![7; 64], false);
    pair.trace();
    measure("TChannel call, traced", 32, || pair.echo(32));
    let mut paced = Config::new("echo");
    paced.handler_workers = 1;
    let mut pair = Pair::with(paced, "a:1", Scheme::RAW, vec![7; 64], false);
    measure("TChannel call, paced", 32, || pair.echo(32));
    let mut pair = Pair::new("a:1", Scheme::RAW, vec![7; 1 << 20], false);
    measure("TChannel call, 1 MiB", 1, || pair.echo(1));

    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../bench/thrift/order.thrift");
    let schema = Schema::load(path.as_ref(), &[], &|path| std::fs::read(path)).unwrap();
    let ty = schema.find_type("Line").unwrap();
    let line = br#"{"product":7,"title":"Tea","quantity":2,"price":4.5,"tags":["green","loose"]}"#;
    for (name, protocol) in [("binary", Protocol::Binary), ("compact", Protocol::Compact)] {
        let codec = Codec::new(&schema, protocol);
        measure(&format!("Thrift, {name}, from JSON and back"), 1, || {
            let bytes = json::to_thrift(codec, &ty, black_box(line)).unwrap();
            black_box(json::to_json(codec, &ty, &bytes).unwrap());
        });
    }
    measure("Thrift headers, written and read", 1, || {
        let bytes = encode_headers(black_box([("user", "ada"), ("locale", "en")])).unwrap();
        black_box(decode_headers(&bytes).unwrap());
    });
    let fields = ["1", "1.2.30000", "4.5.60000", "2", "shop", "1@10.0.0.1", "/buy", "users:4040"];
    measure("sw8, written and read", 1, || {
        black_box(
            header::parse("sw8", &header::format("sw8", black_box(&fields)).unwrap()).unwrap(),
        );
    });
}
