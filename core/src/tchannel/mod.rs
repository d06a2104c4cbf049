//! The TChannel protocol, version 2.
//!
//! Input goes from [`deframer`] through [`frame`] to `reassembly`. Output waits in `sender` and is cut
//! into frames by `fragmenter`. `small` is the fast path of both for a message of one frame.
//! [`Connection`] joins the two directions, and keeps track of message ids.

mod checksum;
mod connection;
pub mod deframer;
mod fields;
mod fragmenter;
pub mod frame;
mod head;
mod headers;
mod init;
mod open_messages;
mod queue;
mod reassembly;
mod receiving;
mod relaying;
mod sender;
mod small;

pub use checksum::Checksum;
pub use connection::Connection;
pub(crate) use connection::MAX_ENDPOINT;
pub use fields::Malformed;
pub(crate) use fields::lossy;
pub(crate) use headers::{
    check as check_headers, keep_fitting as keep_fitting_headers, parts as parts_of_header,
};
pub use init::Init;
pub use reassembly::Reassembler;
pub(crate) use sender::Backlog;
