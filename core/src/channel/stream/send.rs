//! The sending end of a streamed body.

use std::mem;

use bytes::Bytes;

use super::check_size;
use crate::{Config, Error, ErrorCode, Payload, Scheme};

/// Gives `chunk` the form that it has in a body of `scheme`: an item follows its length.
pub fn frame_chunk(config: &Config, scheme: &Scheme, chunk: Payload) -> Result<Payload, Error> {
    if !scheme.has_items() {
        return Ok(chunk);
    }
    check_size(config, 0, chunk.len())?;
    let len = u32::try_from(chunk.len())
        .map_err(|_| ErrorCode::BadRequest.with("an item must be shorter than 4 GiB"))?;
    let mut framed = Payload::from(Bytes::copy_from_slice(&len.to_be_bytes()));
    framed.append(chunk);
    Ok(framed)
}

/// The request body of a streamed call. It owns the chunks that are written before the call has a
/// connection.
#[derive(Debug, Default)]
pub struct Upload {
    early_chunks: Vec<Payload>,
    finished: bool,
}

impl Upload {
    pub fn is_finished(&self) -> bool {
        self.finished
    }

    /// Ends the body. Returns false if it had ended before.
    pub fn finish(&mut self) -> bool {
        !mem::replace(&mut self.finished, true)
    }

    pub fn keep_for_later(&mut self, chunk: Payload) {
        self.early_chunks.push(chunk);
    }

    /// What the connection has missed: each early chunk, and then none if the body has ended.
    pub fn catch_up(&mut self) -> impl Iterator<Item = Option<Payload>> {
        mem::take(&mut self.early_chunks).into_iter().map(Some).chain(self.finished.then_some(None))
    }
}
