//! What a request hands on to the calls that are made for it, besides its deadline and
//! TChannel's tracing field.

use bytes::{Bytes, BytesMut};

use crate::scheme::json;
use crate::scheme::thrift::{decode_headers, encode_headers};
use crate::trace::SpanContext;
use crate::ttheader::{LOG_ID, PERSISTENT};
use crate::{Args, Error, Scheme, TransportHeaders};

/// A request's span, its persistent headers and its log id. The bytes mean something only to the engine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Baggage(pub Bytes);

/// The longest log id that is handed on: a TChannel transport header holds no more.
const MAX_LOG_ID: usize = 255;

/// The baggage of several requests, and the `sw8` of several calls, lie in one buffer of this size.
const SHARED_LEN: usize = 4096;

/// Takes the contents of `buffer`, and makes sure that it has room for the next.
#[inline]
pub(crate) fn take_shared(buffer: &mut BytesMut) -> Bytes {
    let bytes = buffer.split().freeze();
    if buffer.capacity() < SHARED_LEN / 8 {
        buffer.reserve(SHARED_LEN);
    }
    bytes
}

impl Baggage {
    /// Builds the baggage of a request whose headers have been checked. Its layout is the span's
    /// context, the header pairs, and the context's length in two bytes. `span` holds the context, and
    /// is emptied.
    #[inline]
    pub(crate) fn of(
        span: &mut BytesMut,
        scheme: &Scheme,
        transport: &TransportHeaders,
        args: &Args,
    ) -> Self {
        let log_id = transport.get(LOG_ID).filter(|id| id.len() <= MAX_LOG_ID);
        let pairs = scheme.with_headers(args, |headers| {
            let persistent =
                headers.iter().copied().filter(|(key, _)| key.starts_with(PERSISTENT.as_bytes()));
            let mut all =
                persistent.chain(log_id.map(|id| (LOG_ID.as_bytes(), id.as_bytes()))).peekable();
            all.peek().is_some().then(|| encode_headers(all).ok()).flatten().unwrap_or_default()
        });
        if span.is_empty() && pairs.is_empty() {
            return Self::default();
        }
        let len = span.len() as u16;
        span.extend_from_slice(&pairs);
        span.extend_from_slice(&len.to_be_bytes());
        Self(take_shared(span))
    }

    /// The request's span.
    #[inline]
    pub fn span(&self) -> SpanContext {
        SpanContext(self.0.slice_ref(self.split().0))
    }

    #[inline]
    fn split(&self) -> (&[u8], &[u8]) {
        let parts = self
            .0
            .split_last_chunk()
            .and_then(|(rest, len)| rest.split_at_checked(u16::from_be_bytes(*len).into()));
        parts.unwrap_or_default()
    }

    /// Adds the log id and the persistent headers to a call whose headers have been checked. The call's
    /// own values take precedence.
    #[inline]
    pub(crate) fn add_to(
        &self,
        scheme: &Scheme,
        transport: &mut TransportHeaders,
        args: &mut Args,
    ) -> Result<(), Error> {
        let (_, pairs) = self.split();
        if pairs.is_empty() {
            return Ok(());
        }
        let mut pairs = decode_headers(pairs)?;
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
