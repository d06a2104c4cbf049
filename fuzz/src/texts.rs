//! The heads of the HTTP scheme, and SkyWalking's headers. What is read can be written, and read again.

use tchannel_core::scheme::http::{RequestHead, ResponseHead};
use tchannel_core::trace::SpanContext;
use tchannel_core::trace::header::{self, SW6, SW8};

pub fn check_http(data: &[u8]) {
    let breaks_a_line = |text: &[u8]| text.iter().any(|byte| b"\r\n\0".contains(byte));
    if let Ok(head) = RequestHead::decode(data) {
        assert!(!breaks_a_line(head.method) && !breaks_a_line(head.url));
        assert!(
            !head.headers.iter().any(|(name, value)| breaks_a_line(name) || breaks_a_line(value))
        );
        assert_eq!(RequestHead::decode(&head.encode().unwrap()).unwrap(), head);
    }
    if let Ok(head) = ResponseHead::decode(data) {
        assert!(!breaks_a_line(head.reason));
        assert_eq!(ResponseHead::decode(&head.encode().unwrap()).unwrap(), head);
    }
}

pub fn http_seeds() -> Vec<Vec<u8>> {
    let (headers, long) = (vec![(&b"Accept"[..], &b"*/*"[..]); 2], [b'/'; 200]);
    let request = RequestHead { method: b"GET", url: &long, headers: headers.clone() };
    let response = ResponseHead { status: 200, reason: b"OK", headers };
    [request.encode(), response.encode()].map(|bytes| bytes.unwrap().into()).into()
}

const NAMES: [&str; 6] = ["sw8", "sw6", "sw8-x", "sw8-correlation", "traceparent", "tracestate"];

/// `data` has a line for each of [`NAMES`].
pub fn check_trace_headers(data: &[u8]) {
    let headers = NAMES.into_iter().zip(data.split(|byte| *byte == b'\n'));
    for (name, value) in headers.clone().take(2) {
        let Ok(fields) = header::parse(name, &String::from_utf8_lossy(value)) else { continue };
        let written =
            header::format(name, &Vec::from_iter(fields.iter().map(String::as_str))).unwrap();
        assert!(written.len() <= 2048);
        assert_eq!(header::parse(name, &written).unwrap()[..4], fields[..4]);
    }

    let context = SpanContext::extract(headers.map(|(name, value)| (name.as_bytes(), value)));
    let passed = context.inject(None);
    assert!(!passed.iter().any(|(_, value)| value.contains(['\r', '\n', '\0'])));
    let again = SpanContext::extract(
        passed.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())),
    );
    assert_eq!(
        (again.trace_id(), again.correlation()),
        (context.trace_id(), context.correlation())
    );
}

pub fn trace_header_seeds() -> Vec<Vec<u8>> {
    let sw8 = SW8
        .format(["1", "trace", "segment", "2", "service", "instance", "/path", "host:1"])
        .unwrap();
    let sw6 = SW6.format(["1", "1.2.3", "4.5.6", "0", "7", "8", "#host:1", "9", "#/path"]).unwrap();
    let rest = "1-\na2V5:dmFsdWU=\n00-0123456789abcdef0123456789abcdef-0123456789abcdef-01\nk=v";
    [format!("{sw8}\n{sw6}\n{rest}"), format!("\n{sw6}"), sw8].map(Vec::from).into()
}
