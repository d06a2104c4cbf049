//! A connection remembers its last route. That must never send a request to the wrong handler.

use tchannel_core::*;

use crate::net::*;

fn call(service: &str, endpoint: &str, scheme: Scheme, delegate: Option<&str>) -> Call {
    let (service, endpoint) = (service.into(), endpoint.into());
    let mut call = Call { service, endpoint, scheme, ..echo_call(SERVER, "1") };
    delegate.inspect(|delegate| call.transport.set("rd", delegate));
    call
}

#[test]
fn a_request_that_differs_in_any_name_gets_its_own_handler_and_counter() {
    let mut net = Net::new();
    let routes = [
        ("a", "one", Scheme::RAW),
        ("a", "two", Scheme::RAW),
        ("a", "one", Scheme::JSON),
        ("b", "one", Scheme::RAW),
    ];
    let mut cases = Vec::from_iter(routes.map(|(service, endpoint, scheme)| {
        let route = Some((scheme.clone(), endpoint));
        let handler = net.nodes[SERVER].channel.register(Some(service), route).unwrap();
        (call(service, endpoint, scheme, None), handler)
    }));
    cases.push((call("unknown", "one", Scheme::RAW, Some("a")), cases[0].1));
    cases.push((call("unknown", "one", Scheme::RAW, Some("b")), cases[3].1));
    for (first, second) in cases.iter().flat_map(|first| cases.iter().map(move |c| (first, c))) {
        for (call, handler) in [first, second] {
            let (_, request) = net.hold(call.clone());
            let Request { head, endpoint, .. } = &request;
            assert_eq!((request.handler, endpoint), (*handler, &call.endpoint));
            assert_eq!((&head.service, &head.scheme), (&call.service, &call.scheme));
            net.answer(&(SERVER, request), Ok(()));
        }
    }
    let counters = net.nodes[SERVER].channel.stats().endpoints();
    let counts = counters.iter().map(|c| (c.service.as_str(), c.endpoint.as_str(), c.calls));
    assert_eq!(Vec::from_iter(counts), [("a", "one", 36), ("a", "two", 12), ("b", "one", 24)]);
}

#[test]
fn a_new_registration_applies_to_the_next_request() {
    let mut net = Net::new();
    let next = |net: &mut Net| {
        let (_, request) = net.hold(call("echo", "late", Scheme::RAW, None));
        (request.handler, request.streamed)
    };
    let fallback = net.nodes[SERVER].channel.register(None, None).unwrap();
    assert_eq!(next(&mut net), (fallback, false));
    let own = net.nodes[SERVER].channel.register(None, Some((Scheme::RAW, "late"))).unwrap();
    assert_eq!(next(&mut net), (own, false));
    net.nodes[SERVER].channel.register_stream(None, Scheme::RAW, "late").unwrap();
    assert_eq!(next(&mut net), (own, true));
}
