//! Gathers the parts of unfinished inbound messages, within the limits.

use super::link::Link;
use crate::payload::Gather;
use crate::tchannel::{MAX_ENDPOINT, lossy};
use crate::{Args, Config, Error, ErrorCode, Name, Part};

/// The parts of a message so far.
#[derive(Debug)]
pub(super) struct Assembly<Head> {
    pub head: Head,
    endpoint: Gather,
    headers: Gather,
    body: Gather,
    /// What this message adds to the connection's and the channel's buffered bytes.
    charged: usize,
}

/// The two totals that unfinished messages count against.
pub(super) struct Budget<'a> {
    pub config: &'a Config,
    pub link: &'a mut Link,
    pub channel: &'a mut usize,
}

impl Budget<'_> {
    pub fn reborrow(&mut self) -> Budget<'_> {
        Budget { config: self.config, link: self.link, channel: self.channel }
    }

    pub fn check_channel(&self, charge: usize) -> Result<(), Error> {
        check_total(
            "max_channel_buffer_bytes",
            *self.channel + charge,
            self.config.max_channel_buffer_bytes,
        )
    }
}

pub(super) fn check_total(name: &str, total: usize, limit: usize) -> Result<(), Error> {
    if total > limit {
        let why = format_args!("unfinished messages would exceed {name} ({limit})");
        return Err(ErrorCode::Busy.with(why));
    }
    Ok(())
}

impl<Head> Assembly<Head> {
    pub fn new(head: Head) -> Box<Self> {
        let [endpoint, headers, body] = Default::default();
        Box::new(Self { head, endpoint, headers, body, charged: 0 })
    }

    /// Adds `part`, and charges `extra` bytes of head with it.
    pub fn push(&mut self, part: Part, extra: usize, budget: Budget<'_>) -> Result<(), Error> {
        let config = budget.config;
        let size = self.headers.len() + self.body.len() + part.args.len();
        check_size(config, self.endpoint.len() + part.endpoint.len(), size)?;

        // A last part is handed on at once, so it never counts as unfinished.
        let charge = if part.last { 0 } else { extra + part.endpoint.len() + part.args.len() };
        let limit = config.max_connection_buffer_bytes;
        check_total("max_connection_buffer_bytes", budget.link.buffered + charge, limit)?;
        budget.check_channel(charge)?;
        self.charged += charge;
        budget.link.buffered += charge;
        *budget.channel += charge;
        self.endpoint.push(part.endpoint);
        self.headers.push(part.args.headers);
        self.body.push(part.args.body);
        Ok(())
    }

    /// The endpoint's name, of which `part` has the rest.
    pub fn endpoint_with(&self, part: &Part) -> Name {
        let mut endpoint = self.endpoint.clone().finish();
        endpoint.append(part.endpoint.clone());
        lossy(&endpoint.into_bytes())
    }

    /// Gives the charged bytes back, and returns the head, the endpoint and the arguments.
    pub fn finish(self, link: Option<&mut Link>, channel: &mut usize) -> (Head, Name, Args) {
        *channel -= self.charged;
        if let Some(link) = link {
            link.buffered -= self.charged;
        }
        let args = Args { headers: self.headers.finish(), body: self.body.finish() };
        (self.head, lossy(&self.endpoint.finish().into_bytes()), args)
    }
}

/// Checks the lengths of a message's endpoint name and of its arguments.
#[inline]
pub(super) fn check_size(config: &Config, endpoint: usize, args: usize) -> Result<(), Error> {
    let limit = config.max_message_bytes;
    if endpoint > MAX_ENDPOINT {
        Err(ErrorCode::BadRequest.with(format_args!("arg1 is longer than {MAX_ENDPOINT} bytes")))
    } else if args > limit {
        Err(ErrorCode::BadRequest
            .with(format_args!("the message exceeds max_message_bytes ({limit})")))
    } else {
        Ok(())
    }
}
