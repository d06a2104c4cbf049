//! Calls between two of our channels: routing, deadlines, cancellation and inheritance.

use tchannel_core::ErrorCode::*;
use tchannel_core::*;

use crate::net::*;

fn body(outcome: Result<Response, Error>) -> bytes::Bytes {
    outcome.unwrap().args.body.into_bytes()
}

#[test]
fn both_directions_share_a_connection_and_answers_come_in_any_order() {
    let mut net = Net::new();
    let (first, held) = net.hold(echo_call(SERVER, "first"));
    let to_socket =
        net.call(SERVER, Call { peer: Some(held.peer.clone()), ..echo_call(CLIENT, "") });
    let second = net.call(CLIENT, echo_call(SERVER, "second"));
    let back = net.call(SERVER, echo_call(CLIENT, "back"));
    net.settle_echoing();
    assert_eq!(body(net.nodes[CLIENT].outcome(second)), "second");
    assert_eq!(body(net.nodes[SERVER].outcome(back)), "back");
    net.nodes[SERVER].outcome(to_socket).unwrap();
    assert!(net.nodes[CLIENT].outcomes.is_empty());

    net.nodes[SERVER].requests.push(held);
    net.settle_echoing();
    net.nodes[SERVER].echo_all(net.now);
    net.settle();
    assert_eq!(body(net.nodes[CLIENT].outcome(first)), "first");
    assert_eq!([net.nodes[CLIENT].dials, net.nodes[SERVER].dials], [1, 0]);
}

#[test]
fn transport_headers_and_application_errors_arrive() {
    let mut net = Net::new();
    let mut call = Call { caller: Some("me".into()), ..echo_call(SERVER, "") };
    call.transport.set("sk", "shard");
    let (id, request) = net.hold(call);
    assert_eq!(
        (request.head.caller.as_str(), request.head.transport.get("sk")),
        ("me", Some("shard"))
    );
    let mut response = Response { failed: true, ..Response::default() };
    response.transport.set("fd", "db");
    net.nodes[SERVER].channel.respond(net.now, request.id, response);
    net.settle();
    let response = net.nodes[CLIENT].outcome(id).unwrap();
    assert_eq!((response.failed, response.transport.get("fd")), (true, Some("db")));
}

#[test]
fn every_code_reaches_the_caller() {
    let mut net = Net::new();
    for code in ErrorCode::ALL {
        let (id, request) = net.hold(echo_call(SERVER, ""));
        net.nodes[SERVER].channel.fail(net.now, request.id, code.with("why"));
        net.settle();
        let arrives_as = match code {
            Protocol => Unexpected,
            NoPeer => Declined,
            code => code,
        };
        assert_error(net.nodes[CLIENT].outcome(id), arrives_as, "why");
    }
}

#[test]
fn what_has_no_handler_is_a_bad_request() {
    let mut net = Net::new();
    let call = || echo_call(SERVER, "");
    assert_error(
        net.round_trip(Call { service: "x\n".into(), ..call() }),
        BadRequest,
        r#"unknown service "x\n""#,
    );
    assert_error(
        net.round_trip(Call { endpoint: "x".into(), ..call() }),
        BadRequest,
        r#"no endpoint "x""#,
    );
    assert_error(
        net.round_trip(Call { scheme: "thrift".into(), ..call() }),
        BadRequest,
        "takes raw or json, not thrift",
    );

    let fallback = net.nodes[SERVER].channel.register(None, None).unwrap();
    assert_eq!(net.nodes[SERVER].channel.register(None, None), Ok(fallback));
    let (_, request) = net.hold(Call { endpoint: "x".into(), scheme: "thrift".into(), ..call() });
    assert_eq!(request.handler, fallback);
}

#[test]
fn a_call_that_cannot_be_sent_is_refused_at_once() {
    let mut net = Net::new();
    let call = || echo_call(SERVER, "");
    let with_headers = |pairs: Vec<(String, String)>| {
        let transport =
            TransportHeaders(pairs.into_iter().map(|(k, v)| (k.into(), v.into())).collect());
        Call { transport, ..call() }
    };
    for (call, cause) in [
        (Call { service: "".into(), ..call() }, "service name must have 1 to 255"),
        (Call { caller: Some("c".repeat(256).into()), ..call() }, "caller name must have 1 to 255"),
        (Call { endpoint: "e".repeat(16_385).into(), ..call() }, "16384 fit"),
        (Call { peer: Some("nowhere".into()), ..call() }, "invalid peer"),
        (Call { scheme: Scheme::JSON, ..echo_call(SERVER, "{") }, "not valid JSON"),
        (with_headers(vec![("k".repeat(17), "".into())]), "1 to 16 bytes"),
        (with_headers(vec![("k".into(), "v".repeat(256))]), "255 fit"),
        (with_headers(vec![("as".into(), "x".into())]), "set by the channel"),
        (with_headers(vec![("k".into(), "".into()); 2]), "appears twice"),
        (
            with_headers((0..127).map(|i| (i.to_string(), "".into())).collect()),
            "129 transport headers",
        ),
    ] {
        assert_error(net.round_trip(call), BadRequest, cause);
    }
    assert_error(net.round_trip(Call { peer: None, ..call() }), NoPeer, "names no peer");
    assert_eq!(net.nodes[CLIENT].channel.load(), Load::default());

    let mut largest =
        with_headers((0..126).map(|i| (format!("{i:16}"), "v".repeat(255))).collect());
    largest.endpoint = "e".repeat(16_384).into();
    net.nodes[SERVER].channel.register(None, None).unwrap();
    net.round_trip(largest).unwrap();
}

#[test]
fn a_response_that_cannot_be_sent_is_logged_and_unexpected() {
    let mut net = Net::new();
    let (id, request) = net.hold(Call { scheme: Scheme::JSON, ..echo_call(SERVER, "1") });
    let args = Args { body: "NaN".into(), ..Args::default() };
    net.nodes[SERVER].channel.respond(
        net.now,
        request.id,
        Response { args, ..Response::default() },
    );
    net.settle();
    assert_error(net.nodes[CLIENT].outcome(id), Unexpected, "echo::echo failed: bad response");
    assert!(net.nodes[SERVER].logs[0].contains("not valid JSON"));
}

#[test]
fn both_sides_enforce_the_deadline_and_a_late_answer_is_harmless() {
    let mut net = Net::new();
    let (id, request) = net.hold(echo_call(SERVER, ""));
    net.advance(ms(999));
    assert!(net.nodes[CLIENT].outcomes.is_empty() && net.nodes[SERVER].cancelled.is_empty());
    net.advance(ms(1));
    assert_error(
        net.nodes[CLIENT].outcome(id),
        Timeout,
        "echo::echo at 127.0.0.1:2000 timed out after 1000 ms",
    );
    assert_eq!(net.nodes[SERVER].cancelled[0].1.code(), Timeout);
    net.nodes[SERVER].channel.respond(net.now, request.id, Response::default());
    assert_eq!(body(net.round_trip(echo_call(SERVER, "next"))), "next");
    net.nodes.iter().for_each(Node::assert_idle);
}

#[test]
fn the_ttl_is_what_is_left_when_the_call_is_written() {
    let mut net = Net::new();
    net.stalled[CLIENT] = true;
    net.call(CLIENT, echo_call(SERVER, ""));
    net.call(CLIENT, Call { timeout: Some(ms(300)), ..echo_call(SERVER, "expires unsent") });
    net.advance(ms(400));
    net.stalled[CLIENT] = false;
    net.settle();
    let ttls: Vec<_> = net.nodes[SERVER].requests.iter().map(|request| request.head.ttl).collect();
    assert_eq!(ttls, [ms(600)]);
}

#[test]
fn children_inherit_deadline_trace_and_cancellation() {
    let mut net = Net::new();
    let (id, parent) = net.hold(Call { sample: true, ..echo_call(SERVER, "") });
    net.advance(ms(250));
    let child =
        Call { parent: Some(parent.as_parent()), timeout: Some(ms(5000)), ..echo_call(CLIENT, "") };
    let child = net.call(SERVER, child);
    net.settle();
    let nested = net.nodes[CLIENT].requests.pop().unwrap();
    let (outer, inner) = (parent.head.tracing, nested.head.tracing);
    assert_eq!(nested.head.ttl, ms(750));
    assert_eq!((outer.parent_id, outer.flags), (0, 1));
    assert_eq!((inner.trace_id, inner.parent_id, inner.flags), (outer.trace_id, outer.span_id, 1));
    assert!(inner.span_id != outer.span_id && inner.span_id != 0 && outer.trace_id != 0);

    net.nodes[CLIENT].channel.cancel(net.now, id);
    net.settle();
    assert_error(net.nodes[CLIENT].outcome(id), Cancelled, "cancelled");
    assert_error(net.nodes[SERVER].outcome(child), Cancelled, "the request that made this call");
    assert_eq!(
        (net.nodes[SERVER].cancelled[0].0, net.nodes[CLIENT].cancelled[0].0),
        (parent.id, nested.id)
    );
    net.nodes.iter().for_each(Node::assert_idle);

    let late = Call {
        parent: Some(Parent { cancelled: true, ..parent.as_parent() }),
        ..echo_call(CLIENT, "")
    };
    assert_error(net.nodes[SERVER].channel.call(net.now, late), Cancelled, "is cancelled");
}

#[test]
fn a_lost_connection_fails_its_calls_and_the_next_call_dials_again() {
    let mut net = Net::new();
    let (id, request) = net.hold(echo_call(SERVER, ""));
    net.reset_all();
    net.settle();
    assert_error(net.nodes[CLIENT].outcome(id), Network, "127.0.0.1:2000 ended: connection reset");
    assert_eq!(net.nodes[SERVER].cancelled[0].0, request.id);
    net.listening[SERVER] = false;
    assert_error(
        net.round_trip(echo_call(SERVER, "")),
        Network,
        "cannot connect to 127.0.0.1:2000: refused",
    );
    assert_eq!(net.nodes[CLIENT].channel.load(), Load::default());
    net.listening[SERVER] = true;
    assert_eq!(body(net.round_trip(echo_call(SERVER, "again"))), "again");
}
