//! Reserves memory for the answers of running handlers. Once a handler has answered, its answer can
//! only be queued or thrown away, so handlers with long answers start only as far as those fit. This
//! owns each handler's usual length of answer.

use crate::{Config, HandlerId};

/// Shorter answers need no reservation, so that thousands of long polls can wait for them.
const LONG_ANSWER: usize = 512 * 1024;

#[derive(Debug)]
pub(super) struct AnswerReservations {
    /// For each handler, a moving average of its answers' lengths. It begins at the first.
    usual: Vec<Option<usize>>,
    reserved: usize,
    limit: usize,
}

impl AnswerReservations {
    pub fn new(config: &Config) -> Self {
        Self { usual: Vec::new(), reserved: 0, limit: config.max_channel_buffer_bytes / 4 }
    }

    pub fn add_handler(&mut self, handler: HandlerId) {
        self.usual.resize(self.usual.len().max(handler.0 as usize + 1), None);
        self.usual[handler.0 as usize] = None;
    }

    #[inline]
    pub fn record(&mut self, handler: HandlerId, len: usize) {
        let usual = &mut self.usual[handler.0 as usize];
        *usual = Some(usual.map_or(len, |usual| usual - usual / 4 + len / 4));
    }

    /// What a request of `handler` reserves.
    #[inline]
    pub fn needed_by(&self, handler: HandlerId) -> usize {
        self.usual[handler.0 as usize].filter(|len| *len >= LONG_ANSWER).unwrap_or(0)
    }

    /// Whether requests that need a reservation must wait.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.reserved > 0 && self.reserved >= self.limit
    }

    #[inline]
    pub fn reserve(&mut self, len: usize) {
        self.reserved += len;
    }

    #[inline]
    pub fn release(&mut self, len: usize) {
        self.reserved -= len;
    }
}
