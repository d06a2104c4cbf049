//! Protocol sniffing: names the protocol that a peer speaks when it is none of ours.

/// How many bytes tell the protocols apart.
pub const SNIFF_LEN: usize = 6;

const HTTP_STARTS: [&str; 10] =
    ["GET ", "POST ", "PUT ", "HEAD ", "DELETE", "PATCH ", "OPTION", "CONNEC", "TRACE ", "HTTP/1"];

/// Why `start`, which has [`SNIFF_LEN`] bytes, is not what was `expected`.
pub(crate) fn describe(start: &[u8], expected: &str) -> String {
    let other = match start {
        [0x15 | 0x16, 0x03, 0..=4, ..] => "TLS",
        _ if start.starts_with(b"PRI * ") => "HTTP/2",
        _ if HTTP_STARTS.iter().any(|known| start.starts_with(known.as_bytes())) => "HTTP",
        [_, _, _, _, 0x0f, 0xff, ..] => "Apache Thrift's THeader",
        _ => {
            let start = &start[..SNIFF_LEN];
            return format!("wrong magic: {start:02x?} is not the start of {expected}");
        }
    };
    format!("the peer speaks {other}, not {expected}")
}
