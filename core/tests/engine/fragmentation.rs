//! Messages survive being cut anywhere, by us or by a peer.

use bytes::Bytes;
use proptest::prelude::*;
use tchannel_core::tchannel::frame::Frame;
use tchannel_core::*;

use crate::net::*;
use crate::script::*;

const CHECKSUMS: [Checksum; 4] =
    [Checksum::None, Checksum::Crc32, Checksum::Farmhash, Checksum::Crc32c];

fn assert_echoed(net: &mut Net, headers: usize, body: usize, read_size: usize) {
    let (headers, body) = (pattern(headers + 1).slice(1..), pattern(body));
    let mut call = echo_call(SERVER, body.clone());
    call.args.headers = headers.clone().into();
    let id = net.call(CLIENT, call);
    while net.step(read_size) {
        net.nodes[SERVER].echo_all(net.now);
    }
    let args = net.nodes[CLIENT].outcome(id).unwrap().args;
    assert!(args.headers.into_bytes() == headers && args.body.into_bytes() == body);
    net.nodes.iter().for_each(Node::assert_idle);
}

#[test]
fn arguments_end_at_every_offset_around_a_frame_boundary() {
    for checksum in CHECKSUMS {
        let mut net = Net::with(|_, config| config.checksum = checksum);
        for len in (65_440..65_490).chain(130_950..131_000) {
            for (headers, body) in [(len, 0), (len, 1), (0, len), (len, 70_000)] {
                assert_echoed(&mut net, headers, body, usize::MAX);
            }
        }
    }
}

#[test]
fn a_payload_is_a_slice_of_what_was_read() {
    let mut script = Script::server(Config::new("echo"), "go");
    let read = Bytes::from(good_request(2));
    script.node.channel.handle_read(script.now, script.connection, read.clone());
    script.take_events();
    let body = script.node.requests.pop().unwrap().args.body.into_bytes();
    assert_eq!(body.as_ptr_range(), read[read.len() - 4..].as_ptr_range());
}

/// The pipes hand the sender's slices straight over, so any copy is made by an engine.
#[test]
fn a_long_payload_goes_there_and_back_without_a_copy() {
    let body = pattern(1_000_000);
    let echoed = Net::new().round_trip(echo_call(SERVER, body.clone())).unwrap().args.body;
    let shared = |slice: &&Bytes| body.as_ptr_range().contains(&slice.as_ptr());
    let shared: usize = echoed.slices().filter(shared).map(Bytes::len).sum();
    // Scraps at the edges of frames are the exception.
    assert!(shared > body.len() / 100 * 99, "only {shared} bytes were not copied");
}

#[test]
fn a_response_has_the_checksum_of_its_request() {
    for (kind, value) in
        [(0, 0), (1, crc32fast::hash(b"echobody")), (2, 0), (3, crc32c::crc32c(b"echobody"))]
    {
        let value = if kind == 2 { farmhash::fingerprint32(b"body") } else { value };
        let value = if kind == 0 { &[][..] } else { &value.to_be_bytes() };
        let mut script = Script::server(Config::new("echo"), "go");
        script.send(&call_req(
            5,
            0,
            RAW,
            &[&[kind], value, &chunks(&[b"echo", b"", b"body"])].concat(),
        ));
        script.node.echo_all(script.now);
        let [(5, Frame::CallRes(head, fragment))] = &script.frames()[..] else { panic!() };
        assert_eq!((fragment.checksum as u8, head.tracing.to_bytes()), (kind, [7; 25]));
    }
}

#[test]
fn the_extra_chunk_of_pypi_tchannel_is_understood() {
    let mut script = Script::server(Config::new("echo"), "python");
    script.send(&call_req(5, 1, RAW, &unchecked(&[b"echo", b"head", b""])));
    script.send(&continued(0x13, 5, 0, &unchecked(&[b"", b"body"])));
    let args = script.node.requests.pop().unwrap().args;
    assert_eq!((args.headers.into_bytes(), args.body.into_bytes()), ("head".into(), "body".into()));
}

fn length() -> impl Strategy<Value = usize> {
    prop_oneof![0..3usize, 0..2000usize, 65_400..65_600usize, 0..300_000usize]
}

proptest! {
    #![proptest_config(crate::simulation::seeded(200))]

    #[test]
    fn what_we_cut_we_join(
        headers in length(),
        body in length(),
        checksum in prop::sample::select(&CHECKSUMS[..]),
        read_size in prop_oneof![17..400usize, 400..100_000usize],
    ) {
        assert_echoed(&mut Net::with(|_, config| config.checksum = checksum), headers, body, read_size);
    }

    /// A peer may end a frame after any byte of any argument, and may send frames with no bytes.
    #[test]
    fn what_a_peer_cuts_we_join(
        headers in prop::collection::vec(any::<u8>(), 0..12),
        body in prop::collection::vec(any::<u8>(), 0..12),
        mut cuts in prop::collection::vec((0..3usize, 0..13usize), 0..10),
    ) {
        let args = [&b"echo"[..], &headers, &body];
        cuts.iter_mut().for_each(|(arg, at)| *at = args[*arg].len().min(*at));
        cuts.sort_unstable();
        cuts.push((2, body.len()));

        let mut script = Script::server(Config::new("echo"), "go");
        let (mut from, mut crc) = ((0, 0), 0);
        for (index, &to) in cuts.iter().enumerate() {
            let piece = |arg: usize| {
                let start = if arg == from.0 { from.1 } else { 0 };
                &args[arg][start..if arg == to.0 { to.1 } else { args[arg].len() }]
            };
            let pieces: Vec<_> = (from.0..=to.0).map(piece).collect();
            crc = crc32c::crc32c_append(crc, &pieces.concat());
            let rest = [&[3][..], &crc.to_be_bytes(), &chunks(&pieces)].concat();
            let more = u8::from(index + 1 < cuts.len());
            script.send(&if index == 0 { call_req(9, more, RAW, &rest) } else { continued(0x13, 9, more, &rest) });
            from = to;
        }
        let request = script.node.requests.pop().unwrap();
        prop_assert_eq!(request.endpoint, "echo");
        prop_assert_eq!(request.args.headers.into_bytes(), headers);
        prop_assert_eq!(request.args.body.into_bytes(), body);
    }
}
