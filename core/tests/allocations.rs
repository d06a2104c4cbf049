//! Bounds what the engine allocates for a call, at both ends together.

#[path = "common/pair.rs"]
mod pair;

use tchannel_core::Scheme;

use self::pair::Pair;

#[test]
fn a_call_allocates_little_and_copies_no_long_body() {
    let thrift = vec![11, 0, 0, 0, 0, 0, 1, 7, 0];
    // The most allocations, and the most bytes.
    let pair =
        |peer, scheme, body: &[u8], balanced| Pair::new(peer, scheme, body.to_vec(), balanced);
    let mut traced = pair("a:1", Scheme::RAW, &[7; 64], false);
    traced.trace();
    for (name, mut pair, limits) in [
        ("raw", pair("a:1", Scheme::RAW, &[7; 64], false), (0, 128)),
        ("traced", traced, (0, 768)),
        ("balanced", pair("a:1", Scheme::RAW, &[7; 64], true), (1, 768)),
        ("TTHeader", pair("ttheader://a:1?multiplex", Scheme::THRIFT, &thrift, false), (5, 1024)),
        ("1 MiB", pair("a:1", Scheme::RAW, &vec![7; 1 << 20], false), (256, 1 << 15)),
    ] {
        (0..2).for_each(|_| pair.echo(32));
        let counted = allocation_counter::measure(|| (0..4).for_each(|_| pair.echo(32)));
        let each = (counted.count_total / 128, counted.bytes_total / 128);
        println!("{name}: {each:?} for a call");
        assert!(each.0 <= limits.0 && each.1 <= limits.1);
    }
}
