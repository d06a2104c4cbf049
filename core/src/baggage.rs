//! What a request hands on to the calls that are made for it, besides its deadline and its trace.

use bytes::Bytes;

use crate::scheme::json;
use crate::scheme::thrift::{Header, decode_headers, encode_headers};
use crate::ttheader::{LOG_ID, PERSISTENT};
use crate::{Args, Error, Scheme, TransportHeaders};

/// A request's persistent headers and its log id. The bytes mean something only to the engine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Baggage(pub Bytes);

/// The longest log id that is handed on: a TChannel transport header holds no more.
const MAX_LOG_ID: usize = 255;

impl Baggage {
    /// The baggage of a request whose headers have been checked.
    #[inline]
    pub(crate) fn of(scheme: &Scheme, transport: &TransportHeaders, args: &Args) -> Self {
        // No scheme has room for a header in two bytes.
        if transport.0.is_empty() && args.headers.len() <= 2 {
            return Self::default();
        }
        let headers = args.headers.clone().into_bytes();
        let strings =
            if *scheme == Scheme::JSON { json::header_map(&headers) } else { Default::default() };
        let mut pairs: Vec<Header<'_>> = match scheme.has_thrift_headers() {
            true => decode_headers(&headers).unwrap_or_default(),
            false => {
                strings.iter().map(|(key, value)| (key.as_bytes(), value.as_bytes())).collect()
            }
        };
        pairs.retain(|(key, _)| key.starts_with(PERSISTENT.as_bytes()));
        let log_id = transport.get(LOG_ID).filter(|id| id.len() <= MAX_LOG_ID);
        let all = pairs.into_iter().chain(log_id.map(|id| (LOG_ID.as_bytes(), id.as_bytes())));
        Self(encode_headers(all).ok().filter(|bytes| bytes.len() > 2).unwrap_or_default())
    }

    /// Adds to a call, whose headers have been checked, what it does not have itself.
    #[inline]
    pub(crate) fn add_to(
        &self,
        scheme: &Scheme,
        transport: &mut TransportHeaders,
        args: &mut Args,
    ) -> Result<(), Error> {
        if self.0.is_empty() {
            return Ok(());
        }
        let mut pairs = decode_headers(&self.0)?;
        if let Some((_, id)) = pairs.pop_if(|(key, _)| *key == LOG_ID.as_bytes())
            && transport.get(LOG_ID).is_none()
        {
            transport.set(LOG_ID, &String::from_utf8_lossy(id));
        }
        let own = args.headers.clone().into_bytes();
        if pairs.is_empty() {
            return Ok(());
        } else if scheme.has_thrift_headers() {
            let own = decode_headers(&own)?;
            let keys: std::collections::BTreeSet<_> = own.iter().map(|(key, _)| *key).collect();
            pairs.retain(|(key, _)| !keys.contains(key));
            args.headers = encode_headers(own.into_iter().chain(pairs))?.into();
        } else if *scheme == Scheme::JSON {
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            let inherited = pairs.into_iter().map(|(key, value)| (text(key), text(value)));
            let all: serde_json::Value = inherited.chain(json::header_map(&own)).collect();
            args.headers = all.to_string().into();
        }
        Ok(())
    }
}
