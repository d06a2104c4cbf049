//! SkyWalking's headers, and the spans of calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use proptest::prelude::*;
use tchannel_core::ErrorCode::*;
use tchannel_core::tchannel::frame::Frame;
use tchannel_core::trace::header::{SW6, SW8};
use tchannel_core::trace::*;
use tchannel_core::*;

use tchannel_reporter::v3::SegmentObject;

use crate::net::*;
use crate::script::Script;
use crate::ttheader::thrift_call;

/// The example in a public description of sw8, "详解 SkyWalking 跨进程传播协议".
const EXAMPLE: &str = "1-YTRlYzZmYzhjY2FiNGJiNGI2ODIwNjQ2OThjYzk3ZTYuNzQuMTYyMTgzODExMDQ1NTAwMDk=-YTRlYzZmYzhjY2FiNGJiNGI2ODIwNjQ2OThjYzk3ZTYuNzQuMTYyMTgzODExMDQ1NTAwMDg=-2-b25lbW9yZS1h-ZTFkMmZiYjYzYmJhNDMwNDk5YWY4OTVjMDQwZTMyZmVAMTkyLjE2OC4xLjEwMQ==-L29uZW1vcmUtYS9nZXQ=-MTkyLjE2OC4xLjEwMjo4MA==";

fn tracer(seed: u64, sample_rate: f64) -> Arc<Tracer> {
    let (instance, clock, wake) = ("instance".into(), (Instant::now(), 1_000_000), Box::new(|| {}));
    let settings = Settings {
        instance,
        sample_rate,
        max_spans: 3,
        max_queued_segments: 1000,
        seed,
        clock,
        wake,
    };
    let tracer = Arc::new(Tracer::new(settings));
    tracer.offer_service("service");
    tracer
}

fn traced(rates: [f64; 2]) -> (Net, [Arc<Tracer>; 2]) {
    let tracers = [CLIENT, SERVER].map(|side| tracer(side as u64 + 1, rates[side]));
    (Net::with(|side, config| config.tracer.store(Some(tracers[side].clone()))), tracers)
}

fn take(tracer: &Tracer) -> Vec<SegmentObject> {
    SegmentObject::all(&tracer.take(Vec::new())).collect()
}

fn extract(name: &str, value: &str) -> SpanContext {
    SpanContext::extract([(name.as_bytes(), value.as_bytes())])
}

fn start(tracer: &Tracer, now: Instant, parent: &SpanContext) -> SpanContext {
    Tracer::start(Some(tracer), now, parent, Opening { name: "work", ..Opening::default() })
}

#[test]
fn the_example_gives_its_eight_values_and_is_written_back() {
    let fields = [
        "1",
        "a4ec6fc8ccab4bb4b682064698cc97e6.74.16218381104550009",
        "a4ec6fc8ccab4bb4b682064698cc97e6.74.16218381104550008",
        "2",
        "onemore-a",
        "e1d2fbb63bba430499af895c040e32fe@192.168.1.101",
        "/onemore-a/get",
        "192.168.1.102:80",
    ];
    for form in [
        EXAMPLE.into(),
        EXAMPLE.replace('=', ""),
        format!(" {EXAMPLE}-more"),
        format!("7{}", &EXAMPLE[1..]),
    ] {
        assert_eq!(SW8.parse(&form).unwrap(), fields);
    }
    assert_eq!(SW8.format(fields).unwrap(), EXAMPLE);
}

#[test]
fn a_wrong_field_is_named() {
    let [control, long] = ["a\nb".into(), "a".repeat(129)].map(|id| BASE64_STANDARD.encode(id));
    for (at, text, name) in [
        (0, "yes", "sample"),
        (1, "", "trace id"),
        (1, &control, "trace id"),
        (2, &long, "segment id"),
        (3, "x", "span id"),
        (7, "!", "address"),
    ] {
        let mut fields = Vec::from_iter(EXAMPLE.split('-'));
        fields[at] = text;
        assert_error(SW8.parse(&fields.join("-")), BadRequest, &format!("{name}, is not"));
    }
    assert_error(SW8.parse(&EXAMPLE[..151]), BadRequest, "field 5");
    assert_error(SW6.parse(EXAMPLE), BadRequest, "three numbers");
}

#[test]
fn what_is_written_is_never_empty_or_too_long() {
    let (id, text) = ("i".repeat(128), "😀".repeat(500));
    let longest = SW8.format(["1", &id, &id, "2147483647", &text, &text, &text, &text]).unwrap();
    assert!(longest.len() < 2048);
    assert_eq!(
        SW8.parse(&longest).unwrap().map(|field| field.chars().count())[4..],
        [50, 50, 150, 50]
    );
    assert_eq!(
        SW8.parse(&SW8.format(["0", "t", "s", "0", "", "", "", ""]).unwrap()).unwrap()[4..],
        ["unknown"; 4]
    );
}

#[test]
fn sw6_is_read_short_or_complete_and_written_complete() {
    let short = "1-MS4yLjM=-NC41LjY=-3-5-2-I2g6MQ==";
    let fields = ["1", "1.2.3", "4.5.6", "3", "5", "2", "#h:1", "", ""];
    assert_eq!(SW6.parse(short).unwrap(), fields);
    assert_eq!(SW6.format(fields).unwrap(), format!("{short}--"));
    assert_eq!(SW6.parse(&format!("{short}-LTE=-NDI=")).unwrap()[7..], ["-1", "42"]);
    assert_error(
        SW6.parse(&format!("{short}-bmFtZQ==")),
        BadRequest,
        "entry endpoint, is not #name or a number",
    );
}

#[test]
fn a_long_header_continues_in_further_keys() {
    let call = Call { span: Some(extract("sw8", EXAMPLE)), ..echo_call(SERVER, "") };
    let (mut script, _) = Script::dialed_for(Config::new("echo"), call);
    script.send(&crate::script::init(2, 2, &[]));
    let [(_, Frame::CallReq(head, _))] = &script.frames()[..] else { panic!("no call") };
    assert_eq!(
        Vec::from_iter(head.transport.iter()),
        [("sw8", &EXAMPLE[..255]), ("sw8.2", &EXAMPLE[255..])]
    );
}

#[test]
fn the_tracing_field_crosses_a_ttheader_hop() {
    let mut net = Net::new();
    let (_, first) = net.hold(Call { sample: true, ..echo_call(SERVER, "") });
    let (_, second) = net.hold(Call {
        parent: Some(Parent { request: None, ..first.as_parent() }),
        ..thrift_call("ttheader://*", b"")
    });
    let (_, third) = net.hold(Call {
        parent: Some(Parent { request: None, ..second.as_parent() }),
        ..echo_call(SERVER, "")
    });
    let [first, second, third] = [first, second, third].map(|request| request.head.tracing);
    assert_eq!((second.parent_id, third.parent_id), (first.span_id, second.span_id));
    assert_eq!((third.trace_id, third.flags), (first.trace_id, 1));
}

#[test]
fn an_invalid_header_starts_a_new_trace() {
    let (mut net, [client, server]) = traced([1.0, 1.0]);
    net.nodes[CLIENT].channel.config().tracer.store(None);
    let mut call = echo_call(SERVER, "");
    call.transport.set("sw8", &EXAMPLE[..100]);
    net.round_trip(call).unwrap();
    let [segment] = &take(&server)[..] else { panic!("no segment") };
    assert!(
        segment.trace_id == segment.trace_segment_id
            && segment.spans[0].refs.is_empty()
            && take(&client).is_empty()
    );
}

#[test]
fn the_first_service_decides_on_sampling() {
    for (rates, expected) in [([0.0, 1.0], 0..=0), ([1.0, 0.0], 400..=400), ([0.25, 1.0], 70..=130)]
    {
        let (mut net, [client, server]) = traced(rates);
        (0..400).for_each(|_| drop(net.round_trip(echo_call(SERVER, "")).unwrap()));
        let count = take(&client).len();
        assert!(expected.contains(&count), "{count} at {rates:?}");
        assert_eq!(take(&server).len(), count);
        assert!(!net.hold(echo_call(SERVER, "")).1.baggage.span().trace_id().is_empty());
    }
}

#[test]
fn a_timeout_ends_both_spans_at_the_deadline() {
    let (mut net, tracers) = traced([1.0, 1.0]);
    net.hold(echo_call(SERVER, ""));
    net.advance(ms(1500));
    for tracer in tracers {
        let span = &take(&tracer)[0].spans[0];
        assert_eq!(
            (span.is_error, span.end_time - span.start_time, &*span.logs[0].data[1].value),
            (true, 1000, "timeout")
        );
    }
}

#[test]
fn a_segment_has_a_cap_and_a_late_child_gets_its_own() {
    let (tracer, now) = (tracer(1, 1.0), Instant::now());
    let root = start(&tracer, now, &SpanContext::default());
    (0..5).for_each(|_| tracer.end(now, start(&tracer, now, &root).handle()));
    assert!(take(&tracer).is_empty());
    (0..2).for_each(|_| tracer.end(now, root.handle()));
    tracer.end(now, start(&tracer, now, &root).handle());
    let [first, late] = &take(&tracer)[..] else { panic!("not two segments") };
    assert_eq!(
        (first.spans.len(), first.is_size_limited, late.trace_id.as_str()),
        (3, true, root.trace_id())
    );
    let reference = &late.spans[0].refs[0];
    assert_eq!(
        (reference.ref_type, &reference.parent_trace_segment_id),
        (1, &first.trace_segment_id)
    );
}

#[test]
fn a_span_that_never_ends_is_reported_in_the_end() {
    let (tracer, now) = (tracer(1, 1.0), Instant::now());
    start(&tracer, now, &SpanContext::default());
    tracer.expire(now + Duration::from_secs(3599));
    assert!(take(&tracer).is_empty());
    tracer.expire(now + Duration::from_secs(3600));
    assert_eq!(take(&tracer)[0].spans[0].tags[0].key, "unfinished");
}

#[test]
fn correlation_has_the_limits_of_the_agents() {
    let read = extract("SW8-Correlation", "YQ==:MQ==,broken,Yg:Mg,Yw==:Mw==,ZA==:NA==");
    assert_eq!(
        read.correlation(),
        [("a", "1"), ("b", "2"), ("c", "3")].map(|(k, v)| (k.into(), v.into()))
    );
    assert_error(read.correlate("d", "4"), BadRequest, "3 correlations");
    assert_error(read.correlate("a", &"x".repeat(129)), BadRequest, "128 characters");
    assert_eq!(
        read.correlate("a", "").unwrap().inject(None),
        [("sw8-correlation", "Yg==:Mg==,Yw==:Mw==".into())]
    );
}

proptest! {
    #![proptest_config(crate::simulation::seeded(2000))]

    /// C and Node can hand back any bytes.
    #[test]
    fn a_damaged_context_does_no_harm(damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        let (tracer, now) = (tracer(1, 1.0), Instant::now());
        let mut bytes = start(&tracer, now, &extract("sw8", EXAMPLE)).0.to_vec();
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        let child = start(&tracer, now, &SpanContext(bytes.into()));
        tracer.end(now, child.handle());
        prop_assert!(child.inject(Some(&tracer)).iter().all(|(_, value)| value.len() < 2048));
        prop_assert!(take(&tracer).len() <= 1);
    }
}
