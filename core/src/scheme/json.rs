//! The `json` arg scheme: validates and normalizes a call's headers and body.
//!
//! Front ends parse the JSON text into their own values. The engine guarantees that the text is
//! valid, and that the headers are an object of strings.

use std::collections::BTreeMap;
use std::mem;

use bytes::Bytes;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::{Args, Payload};

/// Normalizes received arguments. Peers spell empty headers as no bytes, `null` or `{}`. npm
/// `tchannel` allows any value in a header, so a value that is not a string becomes its JSON text.
pub(super) fn read(args: &mut Args) -> Result<(), String> {
    normalize(args, |_, value| Ok(value.get().to_owned()))
}

/// Validates arguments before they are sent, because tchannel-go never answers a call whose JSON it
/// cannot read.
pub(super) fn write(args: &mut Args) -> Result<(), String> {
    normalize(args, |key, value| Err(format!("the header {key:?} must be a string, not {value}")))
}

fn normalize(
    args: &mut Args,
    on_non_string: impl Fn(&str, &RawValue) -> Result<String, String>,
) -> Result<(), String> {
    let headers = mem::take(&mut args.headers).into_bytes();
    args.headers = match headers.trim_ascii() {
        b"" | b"null" | b"{}" => "{}".into(),
        text => {
            let values: BTreeMap<String, &RawValue> = serde_json::from_slice(text)
                .map_err(|cause| format!("the headers are not a JSON object: {cause}"))?;
            let mut strings = BTreeMap::new();
            for (key, value) in &values {
                let string =
                    serde_json::from_str(value.get()).or_else(|_| on_non_string(key, value))?;
                strings.insert(key, string);
            }
            serde_json::to_vec(&strings).map_err(|cause| cause.to_string())?.into()
        }
    };
    let body = mem::take(&mut args.body).into_bytes();
    args.body = if body.is_empty() { "null".into() } else { validate_body(body)?.into() };
    Ok(())
}

fn validate_body(body: Bytes) -> Result<Bytes, String> {
    let text = str::from_utf8(&body).map_err(|cause| format!("the body is not UTF-8: {cause}"))?;
    serde_json::from_str::<IgnoredAny>(text)
        .map_err(|cause| format!("the body is not valid JSON: {cause}"))?;
    Ok(body)
}

/// Parses headers that [`read`] or [`write`] has normalized.
pub(crate) fn header_map(headers: &[u8]) -> BTreeMap<String, String> {
    serde_json::from_slice(headers).unwrap_or_default()
}

/// Wraps an application error's JSON `body` in an object unless it is one, for peers that accept
/// only objects.
pub(crate) fn error_object(body: Payload) -> Payload {
    let body = body.into_bytes();
    if body.trim_ascii_start().starts_with(b"{") {
        return body.into();
    }
    let message: String = serde_json::from_slice(&body)
        .unwrap_or_else(|_| String::from_utf8_lossy(&body).into_owned());
    serde_json::json!({ "type": "error", "message": message }).to_string().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn through(
        step: fn(&mut Args) -> Result<(), String>,
        headers: &'static str,
        body: &'static [u8],
    ) -> Result<(Bytes, Bytes), String> {
        let mut args = Args { headers: headers.into(), body: body.into() };
        step(&mut args).map(|()| (args.headers.into_bytes(), args.body.into_bytes()))
    }

    #[test]
    fn every_spelling_of_no_headers_reads_alike() {
        for headers in ["", "null\n", "{}", "{ }"] {
            assert_eq!(through(read, headers, b""), Ok(("{}".into(), "null".into())));
        }
    }

    #[test]
    fn other_header_values_are_read_as_text_but_never_written() {
        let headers = r#"{"n": 1.50, "s": "x"}"#;
        assert_eq!(through(read, headers, b"1").unwrap().0, r#"{"n":"1.50","s":"x"}"#);
        assert!(through(write, headers, b"1").unwrap_err().contains("\"n\" must be a string"));
    }

    #[test]
    fn bad_json_is_refused_with_its_place() {
        assert!(through(read, "[]", b"1").unwrap_err().contains("headers are not a JSON object"));
        assert!(through(read, "", b"{\"a\":}").unwrap_err().contains("line 1 column 6"));
        assert!(through(read, "", b"\"\xff\"").unwrap_err().contains("not UTF-8"));
    }

    #[test]
    fn error_bodies_become_objects() {
        let object = |body: &'static str| error_object(body.into()).into_bytes();
        assert_eq!(object(r#" {"a":1}"#), r#" {"a":1}"#);
        assert_eq!(object(r#""no""#), r#"{"message":"no","type":"error"}"#);
        assert_eq!(object("[1]"), r#"{"message":"[1]","type":"error"}"#);
    }
}
