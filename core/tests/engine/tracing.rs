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
    tracer.set_default_service("service");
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
    Tracer::start(Some(tracer), now, parent, SpanStart { name: "work", ..SpanStart::default() })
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
        (4, "=", "service"),
        (7, "!", "address"),
        (7, "aDo==", "address"),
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
    assert_eq!(head.sw8.as_deref(), Some(&EXAMPLE.as_bytes()[..255]));
    assert_eq!(Vec::from_iter(head.transport.iter()), [("sw8.2", &EXAMPLE[255..])]);
}

#[test]
fn a_header_of_any_length_links_the_spans_of_a_request_of_any_length() {
    let (mut net, [client, server]) = traced([1.0, 1.0]);
    for (len, body) in (0..=150).zip([0, 100_000].into_iter().cycle()) {
        let name = "é".repeat(len);
        let span_start = SpanStart { name: &name, ..SpanStart::default() };
        let span =
            Tracer::start(Some(&client), Instant::now(), &SpanContext::default(), span_start);
        let call = Call { span: Some(span.clone()), ..echo_call(SERVER, "x".repeat(body)) };
        net.round_trip(call).unwrap();
        let reference = &take(&server)[0].spans[0].refs[0];
        assert_eq!(
            (&*reference.trace_id, reference.parent_span_id, &*reference.parent_endpoint),
            (span.trace_id(), 1, if len == 0 { "unknown" } else { &name })
        );
    }
}

/// There are more callers than a channel remembers, and each calls again after others have.
#[test]
fn each_request_is_linked_to_its_own_caller() {
    let (mut net, [_, server]) = traced([1.0, 1.0]);
    net.nodes[CLIENT].channel.config().tracer.store(None);
    for (round, caller) in (0..3).flat_map(|round| (0..600).map(move |caller| (round, caller))) {
        let [trace, segment, span, instance] =
            [round, caller % 3, caller * 1000, caller].map(|number| number.to_string());
        let fields = ["1", &trace, &segment, &span, "shop", &instance, "/buy", "h:1"];
        let (valid, mut call) = (caller % 7 != 0, echo_call(SERVER, ""));
        call.transport.set("sw8", &(SW8.format(fields).unwrap() + if valid { "" } else { "!" }));
        net.round_trip(call).unwrap();
        let refs = take(&server).remove(0).spans.remove(0).refs;
        let seen = Vec::from_iter(refs.into_iter().map(|seen| {
            [
                "1".into(),
                seen.trace_id,
                seen.parent_trace_segment_id,
                seen.parent_span_id.to_string(),
                seen.parent_service,
                seen.parent_service_instance,
                seen.parent_endpoint,
                seen.network_address_used_at_peer,
            ]
        }));
        assert_eq!(seen, Vec::from_iter(valid.then_some(fields)));
    }
}

#[test]
fn numbers_of_every_length_are_read_back() {
    let (tracer, now) = (tracer(1, 1.0), Instant::now());
    for number in (0..50).flat_map(|bits| [1i64 << bits, (1 << bits) - 1]) {
        tracer.set_clock(now, 1000 * number);
        let span_start = SpanStart { component: number as i32, ..SpanStart::default() };
        let span = Tracer::start(Some(&tracer), now, &SpanContext::default(), span_start);
        tracer.end(now + ms(1), span.handle());
        let span = &take(&tracer)[0].spans[0];
        assert_eq!(
            (span.component_id, span.parent_span_id, span.start_time, span.end_time),
            (number as i32, -1, number, number + 1)
        );
    }
}

#[test]
fn a_moment_from_before_the_clock_was_set_keeps_its_time() {
    let (tracer, now) = (tracer(1, 1.0), Instant::now());
    tracer.set_clock(now + ms(30), 1_000_000);
    tracer.end(now + ms(10), start(&tracer, now, &SpanContext::default()).handle());
    let span = &take(&tracer)[0].spans[0];
    assert_eq!((span.start_time, span.end_time), (970, 980));
}

#[test]
fn the_largest_span_is_read_back_after_a_child_that_outlives_it() {
    let (tracer, now, text) = (tracer(1, 1.0), Instant::now(), "x".repeat(5000));
    let root = start(&tracer, now, &SpanContext::default());
    let child = start(&tracer, now, &root);
    (0..70).for_each(|_| tracer.log(now, root.handle(), &[(&*text, &*text); 70]));
    tracer.end(now, root.handle());
    tracer.tag(root.handle(), "too", "late");
    tracer.tag(child.handle(), "empty", "");
    tracer.end(now + ms(5), child.handle());
    let [root, child] = &take(&tracer)[0].spans[..] else { panic!("not two spans") };
    let (logs, last) = (&root.logs, &root.logs[63].data);
    assert_eq!((logs.len(), last.len(), last[63].value.len(), root.tags.len()), (64, 64, 4096, 0));
    assert_eq!((&*child.tags[0].key, child.end_time - root.end_time), ("empty", 5));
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

    /// A request's header is read in another way than [`SW8`] parses it.
    #[test]
    fn a_damaged_header_is_taken_only_if_it_parses(damage in prop::collection::vec((any::<prop::sample::Index>(), "[-=0aZ+/ é]?"), 1..3)) {
        let mut value = Vec::from_iter(EXAMPLE.chars().map(String::from));
        damage.into_iter().for_each(|(at, text)| *at.get_mut(&mut value) = text);
        let (value, tracer, now) = (value.concat(), tracer(1, 1.0), Instant::now());
        let (caller, fields) = (extract("sw8", &value), SW8.parse(&value).unwrap_or_default());
        prop_assert_eq!(caller.trace_id(), &fields[1]);
        tracer.end(now, start(&tracer, now, &caller).handle());
        let mut references = take(&tracer).into_iter().flat_map(|mut segment| segment.spans.remove(0).refs);
        let endpoint = references.next().map(|reference| reference.parent_endpoint);
        prop_assert_eq!(endpoint.as_ref(), (fields[0] == "1").then_some(&fields[6]));
    }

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
