//! The body of a streamed request or response.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tchannel_core::ErrorCode;

use crate::driver::BodyReader;
use crate::{BoxError, Bytes, Error};

/// A [`Stream`] of chunks, to send or as it arrives. In a Thrift stream each chunk is one item;
/// otherwise the receiver may get the bytes in other pieces.
///
/// The sender waits while chunks are not taken (backpressure). A body that is cut short ends with
/// an error. Dropping a response's body before its end cancels the call.
#[derive(Default)]
pub struct Body(pub(crate) BodySource);

#[derive(Default)]
pub(crate) enum BodySource {
    #[default]
    Empty,
    Buffered(Bytes),
    /// Chunks that the program produces.
    Outbound(BoxStream<'static, Result<Bytes, Error>>),
    /// Chunks that arrive from a peer.
    Inbound(BodyReader),
}

impl Body {
    /// A body without chunks.
    pub fn empty() -> Self {
        Self::default()
    }

    /// The chunks of `stream`, which is polled only as fast as the peer reads. An error in a
    /// request's body cancels the call. An error in a response's body is treated as if the handler
    /// had returned it.
    pub fn from_stream<B, E>(stream: impl Stream<Item = Result<B, E>> + Send + 'static) -> Self
    where
        B: Into<Bytes> + 'static,
        E: Into<BoxError> + 'static,
    {
        let stream = stream.map_ok(Into::into).map_err(|error| Error::from_boxed(error.into()));
        Self(BodySource::Outbound(stream.boxed()))
    }

    /// The next chunk, or none at the end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.try_next().await
    }

    /// Collects the remaining chunks. More than `limit` bytes is a bad request.
    pub async fn to_bytes(mut self, limit: usize) -> Result<Bytes, Error> {
        let mut whole = BytesMut::new();
        while let Some(chunk) = self.chunk().await? {
            if chunk.len() > limit - whole.len() {
                let why = format_args!("the body is longer than {limit} bytes");
                return Err(ErrorCode::BadRequest.with(why).into());
            }
            whole.extend_from_slice(&chunk);
        }
        Ok(whole.freeze())
    }

    /// Takes the whole body if it is in memory already, and so need not be streamed.
    pub(crate) fn take_buffered(&mut self) -> Option<Bytes> {
        match &mut self.0 {
            BodySource::Empty => Some(Bytes::new()),
            BodySource::Buffered(bytes) => {
                Some(std::mem::take(bytes)).inspect(|_| self.0 = BodySource::Empty)
            }
            BodySource::Outbound(_) | BodySource::Inbound(_) => None,
        }
    }
}

impl Stream for Body {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match &mut self.0 {
            BodySource::Outbound(stream) => stream.poll_next_unpin(cx),
            BodySource::Inbound(reader) => reader.poll_chunk(cx),
            _ => Poll::Ready(self.take_buffered().filter(|bytes| !bytes.is_empty()).map(Ok)),
        }
    }
}

macro_rules! from_bytes {
    ($($type:ty),*) => {$(
        /// One chunk, or none if there are no bytes.
        impl From<$type> for Body {
            fn from(bytes: $type) -> Self {
                Self(BodySource::Buffered(bytes.into()))
            }
        }
    )*};
}

from_bytes!(Bytes, Vec<u8>, String, &'static [u8], &'static str);

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}
