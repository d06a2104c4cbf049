//! Message bodies that come or go in pieces. The client and the server both use these types, each
//! for its own direction.

mod assembly;
mod receive;
mod send;

pub use self::assembly::Assembly;
pub use self::receive::{StreamReceiver, stall_error};
pub use self::send::{Upload, frame_chunk};
use crate::tchannel::MAX_ENDPOINT;
use crate::{Config, Error, ErrorCode};

/// Checks the lengths of a message's endpoint name and of its arguments.
#[inline]
pub fn check_size(config: &Config, endpoint: usize, args: usize) -> Result<(), Error> {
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
