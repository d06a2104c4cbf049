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

impl<Head> Assembly<Head> {
    pub fn new(head: Head) -> Box<Self> {
        let [endpoint, headers, body] = Default::default();
        Box::new(Self { head, endpoint, headers, body, charged: 0 })
    }

    /// Adds `part`, and charges `extra` bytes of head with it.
    pub fn push(&mut self, part: Part, extra: usize, budget: Budget<'_>) -> Result<(), Error> {
        let Budget { config, link, channel } = budget;
        let size = self.headers.len() + self.body.len() + part.args.len();
        check_size(config, self.endpoint.len() + part.endpoint.len(), size)?;

        // A last part is handed on at once, so it never counts as unfinished.
        let charge = if part.last { 0 } else { extra + part.endpoint.len() + part.args.len() };
        for (name, used, limit) in [
            ("max_connection_buffer_bytes", link.buffered, config.max_connection_buffer_bytes),
            ("max_channel_buffer_bytes", *channel, config.max_channel_buffer_bytes),
        ] {
            if used + charge > limit {
                let why = format_args!("unfinished messages would exceed {name} ({limit})");
                return Err(ErrorCode::Busy.with(why));
            }
        }
        self.charged += charge;
        link.buffered += charge;
        *channel += charge;
        self.endpoint.push(part.endpoint);
        self.headers.push(part.args.headers);
        self.body.push(part.args.body);
        Ok(())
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
