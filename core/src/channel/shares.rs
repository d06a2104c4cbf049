//! How much of a router the calls to one service may take up, so that a stalled one leaves room for
//! the others.

use super::assembly::check_total;
use super::inbound::Inbound;
use super::{Channel, ConnectionId};
use crate::{Error, ErrorCode, Map, Name, RequestId};

/// What a request or a frame costs to hold, besides its bytes.
const OVERHEAD: usize = 128;

/// The running requests to one service.
#[derive(Debug)]
pub(super) struct Shares {
    bytes: usize,
    /// The calls and the bytes from each connection.
    callers: Map<ConnectionId, (usize, usize)>,
}

impl Shares {
    pub fn new(seed: u64) -> Self {
        Self { bytes: 0, callers: crate::map(seed) }
    }
}

impl Channel {
    /// Counts `len` more bytes that are kept of the relayed request `id`, unless that is too much.
    #[inline]
    pub(super) fn charge(
        &mut self,
        id: RequestId,
        service: &Name,
        len: usize,
    ) -> Result<(), Error> {
        let (config, cost) = (&self.config, len + OVERHEAD);
        let Some(request) = self.requests.get_mut(&id) else { return Ok(()) };
        let (is_new, held) = (request.held.is_none(), request.held.get_or_insert(0));
        (*held, self.buffered) = (*held + cost, self.buffered + cost);
        let Some(shares) = self.groups.get_mut(service).map(|group| &mut group.shares) else {
            return Ok(());
        };
        let (calls, bytes) = shares.callers.entry(request.link).or_default();
        (*calls, *bytes, shares.bytes) =
            (*calls + usize::from(is_new), *bytes + cost, shares.bytes + cost);
        if *calls > config.max_inbound_calls.div_ceil(2) {
            let limit = config.max_inbound_calls;
            return Err(ErrorCode::Busy.with(format_args!(
                "calls to {service} exceed half of max_inbound_calls ({limit})"
            )));
        }
        let channel = config.max_channel_buffer_bytes;
        check_total("max_connection_buffer_bytes", *bytes, config.max_connection_buffer_bytes)?;
        check_total("a service's quarter of max_channel_buffer_bytes", shares.bytes, channel / 4)?;
        check_total("max_channel_buffer_bytes", self.buffered, channel)
    }

    /// Nothing of the request `id` is kept any more.
    pub(super) fn discharge(&mut self, id: RequestId) {
        if let Some(mut request) = self.requests.remove(&id) {
            self.give_up_share(&mut request, 0);
            self.requests.insert(id, request);
        }
    }

    /// Gives back the bytes of `request`, and this many calls.
    #[inline]
    pub(super) fn give_up_share(&mut self, request: &mut Inbound, ended: usize) {
        let (Some(held), Some((service, _))) =
            (request.held.as_mut().map(std::mem::take), &request.dispatched)
        else {
            return;
        };
        self.buffered -= held;
        // The service may have lost all its peers meanwhile, and its counts with them.
        let Some(shares) = self.groups.get_mut(service).map(|group| &mut group.shares) else {
            return;
        };
        shares.bytes = shares.bytes.saturating_sub(held);
        if let Some((calls, bytes)) = shares.callers.get_mut(&request.link) {
            (*calls, *bytes) = (calls.saturating_sub(ended), bytes.saturating_sub(held));
            if *calls == 0 {
                shares.callers.remove(&request.link);
            }
        }
    }
}
