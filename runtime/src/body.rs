//! A body of unknown length.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tchannel_core::ErrorCode;

use crate::driver::Reader;
use crate::{BoxError, Bytes, Error};

/// A [`Stream`] of chunks, to send or as it arrives. In a Thrift stream each chunk is one item;
/// otherwise the receiver may get the bytes in other pieces.
///
/// The sender is held to the pace at which the chunks are taken. A body that is cut short ends with
/// an error. Dropping a response's body before its end cancels the call.
#[derive(Default)]
pub struct Body(pub(crate) Source);

#[derive(Default)]
pub(crate) enum Source {
    #[default]
    Empty,
    Whole(Bytes),
    Program(BoxStream<'static, Result<Bytes, Error>>),
    Peer(Reader),
}

impl Body {
    /// A body without chunks.
    pub fn empty() -> Self {
        Self::default()
    }

    /// The chunks of `stream`, which is polled as the peer takes them. An error in a request's body
    /// cancels the call; one in a response's body counts as its handler's.
    pub fn from_stream<B, E>(stream: impl Stream<Item = Result<B, E>> + Send + 'static) -> Self
    where
        B: Into<Bytes> + 'static,
        E: Into<BoxError> + 'static,
    {
        let stream = stream.map_ok(Into::into).map_err(|error| Error::from_boxed(error.into()));
        Self(Source::Program(stream.boxed()))
    }

    /// The next chunk, or none at the end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.try_next().await
    }

    /// All the rest in one piece. More than `limit` bytes are a bad request.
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

    /// Takes the bytes of a body that has them all at hand.
    pub(crate) fn take_whole(&mut self) -> Option<Bytes> {
        match &mut self.0 {
            Source::Empty => Some(Bytes::new()),
            Source::Whole(bytes) => Some(std::mem::take(bytes)).inspect(|_| self.0 = Source::Empty),
            Source::Program(_) | Source::Peer(_) => None,
        }
    }
}

impl Stream for Body {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match &mut self.0 {
            Source::Program(stream) => stream.poll_next_unpin(cx),
            Source::Peer(reader) => reader.poll_chunk(cx),
            _ => Poll::Ready(self.take_whole().filter(|bytes| !bytes.is_empty()).map(Ok)),
        }
    }
}

macro_rules! from_bytes {
    ($($type:ty),*) => {$(
        /// One chunk, or none if there are no bytes.
        impl From<$type> for Body {
            fn from(bytes: $type) -> Self {
                Self(Source::Whole(bytes.into()))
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
