//! How peers and listening addresses are written.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::{Error, ErrorCode};

/// A host and a port. The host is a name or an IP address, without brackets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// A name to resolve, or an IP address.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl Address {
    /// Parses a peer: `host:port`, optionally after `tchannel://`.
    pub fn of_peer(text: &str) -> Result<Self, Error> {
        let parsed = match text.split_once("://") {
            None => Self::parse(text),
            Some(("tchannel", rest)) => Self::parse(rest),
            Some(_) => Err("the only protocol is tchannel://"),
        };
        let checked = parsed.and_then(|address| match (address.host.as_str(), address.port) {
            ("", _) => Err("the host is missing"),
            (_, 0) => Err("port 0 cannot be called"),
            _ => Ok(address),
        });
        checked
            .map_err(|why| ErrorCode::BadRequest.with(format_args!("invalid peer {text:?}: {why}")))
    }

    /// Parses an address to listen on. No host means loopback; an empty text, any free port there.
    pub fn to_listen_on(text: &str) -> Result<Self, Error> {
        let mut address =
            Self::parse(if text.is_empty() { ":0" } else { text }).map_err(|why| {
                ErrorCode::BadRequest.with(format_args!("cannot listen on {text:?}: {why}"))
            })?;
        if address.host.is_empty() {
            address.host = "127.0.0.1".into();
        }
        Ok(address)
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let (host, port) = text.rsplit_once(':').ok_or("expected host:port")?;
        let digits = port.bytes().all(|byte| byte.is_ascii_digit());
        let port =
            port.parse().ok().filter(|_| digits).ok_or("the port must be a number up to 65535")?;
        let host = if let Some(inner) = host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
            inner.parse::<Ipv6Addr>().map_err(|_| "brackets must hold an IPv6 address")?.to_string()
        } else if host.contains(':') {
            return Err("an IPv6 address needs brackets, as in [::1]:4040");
        } else if host.len() <= 254
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        {
            host.to_ascii_lowercase()
        } else {
            return Err("the host is neither a name nor an IP address");
        };
        Ok(Self { host, port })
    }

    /// The host as an IP address, if it is one.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

/// Parses one end of a socket as a driver prints it: `ip:port`, with or without brackets and zone.
pub fn socket_address(text: &str) -> Result<SocketAddr, Error> {
    let parsed = text.rsplit_once(':').and_then(|(host, port)| {
        let ip = host.trim_matches(['[', ']']).split('%').next()?;
        Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?))
    });
    parsed.ok_or_else(|| ErrorCode::BadRequest.with(format_args!("expected ip:port, not {text:?}")))
}

impl From<SocketAddr> for Address {
    /// A dual-stack socket reports IPv4 peers as `::ffff:a.b.c.d`; they get their usual form.
    fn from(socket: SocketAddr) -> Self {
        Self { host: socket.ip().to_canonical().to_string(), port: socket.port() }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_have_one_spelling() {
        for (text, canonical) in [
            ("LocalHost:4040", "localhost:4040"),
            ("tchannel://127.0.0.1:01", "127.0.0.1:1"),
            ("[0:0::1]:65535", "[::1]:65535"),
        ] {
            assert_eq!(Address::of_peer(text).unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn a_bad_peer_is_refused_with_the_cause() {
        for (text, cause) in [
            ("localhost", "expected host:port"),
            (":80", "host is missing"),
            ("a:0", "port 0"),
            ("a:65536", "up to 65535"),
            ("a:+1", "up to 65535"),
            ("::1:80", "needs brackets"),
            ("[a]:80", "must hold an IPv6"),
            ("a b:80", "neither a name"),
            ("http://a:80", "only protocol"),
        ] {
            let error = Address::of_peer(text).unwrap_err();
            assert!(error.message().contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn listening_defaults_to_loopback() {
        assert_eq!(Address::to_listen_on("").unwrap().to_string(), "127.0.0.1:0");
        assert_eq!(Address::to_listen_on(":80").unwrap().to_string(), "127.0.0.1:80");
        assert_eq!(Address::to_listen_on("0.0.0.0:80").unwrap().to_string(), "0.0.0.0:80");
    }
}
