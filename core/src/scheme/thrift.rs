//! The `thrift` scheme: the endpoint is `Service::method`, the body is a struct in the binary
//! protocol, and the headers are `nh:2 (k~2 v~2){nh}`.

use std::mem;

use bytes::Bytes;

use crate::{Args, Error, ErrorCode, Name};

const NO_HEADERS: &[u8] = &[0, 0];

/// The endpoint of a Thrift service's method.
pub fn endpoint(service: &str, method: &str) -> Name {
    smol_str::format_smolstr!("{service}::{method}")
}

/// The wire form of these application headers.
pub fn encode_headers<K: AsRef<[u8]>, V: AsRef<[u8]>>(
    headers: impl IntoIterator<Item = (K, V)>,
) -> Result<Bytes, Error> {
    let too_long = |what| {
        ErrorCode::BadRequest.with(format_args!("{what} exceeds the scheme's limit of 65535"))
    };
    let (mut bytes, mut count) = (NO_HEADERS.to_vec(), 0u16);
    for (key, value) in headers {
        count = count.checked_add(1).ok_or_else(|| too_long("the number of headers"))?;
        for text in [key.as_ref(), value.as_ref()] {
            bytes.extend(
                u16::try_from(text.len())
                    .map_err(|_| too_long("the length of a header"))?
                    .to_be_bytes(),
            );
            bytes.extend(text);
        }
    }
    bytes[..2].copy_from_slice(&count.to_be_bytes());
    Ok(bytes.into())
}

/// A key and its value.
pub type Header<'a> = (&'a [u8], &'a [u8]);

/// The keys and values in headers of the wire form. No bytes at all are no headers.
pub fn decode_headers(mut bytes: &[u8]) -> Result<Vec<Header<'_>>, Error> {
    fn number(bytes: &mut &[u8]) -> Option<usize> {
        bytes.split_off(..2).map(|two| usize::from(u16::from_be_bytes([two[0], two[1]])))
    }
    fn text<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
        number(bytes).and_then(|len| bytes.split_off(..len))
    }
    let count = if bytes.is_empty() { Some(0) } else { number(&mut bytes) };
    let headers = count
        .and_then(|count| (0..count).map(|_| text(&mut bytes).zip(text(&mut bytes))).collect());
    headers
        .filter(|_| bytes.is_empty())
        .ok_or_else(|| ErrorCode::BadRequest.with("the headers are not in Thrift's form"))
}

/// Only PyPI `tchannel` takes no bytes for no headers, so they always get their count.
pub(super) fn normalize(args: &mut Args) -> Result<(), String> {
    let headers = mem::take(&mut args.headers).into_bytes();
    decode_headers(&headers).map_err(|why| why.to_string())?;
    args.headers = if headers.is_empty() { NO_HEADERS.into() } else { headers.into() };
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_have_a_count_and_lengths() {
        let bytes = encode_headers([("k", "vv")]).unwrap();
        assert_eq!(bytes, b"\0\x01\0\x01k\0\x02vv"[..]);
        assert_eq!(decode_headers(&bytes).unwrap(), [(&b"k"[..], &b"vv"[..])]);
        assert!((1..bytes.len()).all(|len| decode_headers(&bytes[..len]).is_err()));
        assert!(decode_headers(b"\0\0\0").is_err());
        assert!(encode_headers([("k", "v".repeat(65_536))]).is_err());
    }
}
