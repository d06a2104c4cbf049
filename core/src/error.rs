//! Why a call got no response.

use std::ffi::CStr;
use std::fmt;

use crate::text::printable;

/// The kinds of failure: TChannel's nine error codes, and one that arises only locally.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u16)]
pub enum ErrorCode {
    /// The deadline passed.
    Timeout = 0x01,
    /// The caller gave up.
    Cancelled = 0x02,
    /// The peer is overloaded and did not run the call.
    Busy = 0x03,
    /// The peer did not run the call, for a reason other than load.
    Declined = 0x04,
    /// The call failed and may have run.
    Unexpected = 0x05,
    /// The call can never succeed as it is.
    BadRequest = 0x06,
    /// The connection could not be made or was lost.
    Network = 0x07,
    /// A relay refused to forward to an unhealthy peer.
    Unhealthy = 0x08,
    /// One side broke the protocol.
    Protocol = 0xff,
    /// The call named no peer and the channel knows none.
    NoPeer = 0x100,
}

impl ErrorCode {
    /// Every code.
    pub const ALL: [Self; 10] = [
        Self::Timeout,
        Self::Cancelled,
        Self::Busy,
        Self::Declined,
        Self::Unexpected,
        Self::BadRequest,
        Self::Network,
        Self::Unhealthy,
        Self::Protocol,
        Self::NoPeer,
    ];

    /// The number that stands for this code in error frames and in the bindings.
    pub fn number(self) -> u16 {
        self as u16
    }

    /// The code with this number.
    pub fn from_number(number: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|code| code.number() == number)
    }

    /// The code with this name.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|code| code.name() == name)
    }

    /// The code's name in messages, as npm `tchannel` spells it.
    pub fn name(self) -> &'static str {
        self.c_name().to_str().unwrap_or_default()
    }

    /// [`Self::name`] for C.
    pub fn c_name(self) -> &'static CStr {
        match self {
            Self::Timeout => c"timeout",
            Self::Cancelled => c"cancelled",
            Self::Busy => c"busy",
            Self::Declined => c"declined",
            Self::Unexpected => c"unexpected",
            Self::BadRequest => c"bad-request",
            Self::Network => c"network",
            Self::Unhealthy => c"unhealthy",
            Self::Protocol => c"protocol",
            Self::NoPeer => c"no-peer-available",
        }
    }

    /// An error of this kind.
    pub fn with(self, message: impl fmt::Display) -> Error {
        Error { code: self, message: printable(&message.to_string()).into(), unrouted: false }
    }
}

/// A failure. Its message is one printable line, whoever wrote it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    code: ErrorCode,
    message: Box<str>,
    /// No handler serves the request.
    unrouted: bool,
}

impl Error {
    /// What the caller is told, and the server logs, when a handler throws.
    pub fn handler_failed(service: &str, endpoint: &str, cause: impl fmt::Display) -> Self {
        ErrorCode::Unexpected
            .with(format_args!("handler for {service}::{endpoint} failed: {cause}"))
    }

    /// A bad request for which there is no handler.
    pub(crate) fn unrouted(message: impl fmt::Display) -> Self {
        Self { unrouted: true, ..ErrorCode::BadRequest.with(message) }
    }

    pub(crate) fn is_unrouted(&self) -> bool {
        self.unrouted
    }

    /// The kind of failure.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.message
    }
}
