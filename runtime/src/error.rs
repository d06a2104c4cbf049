//! The public error type, and which errors of a handler reach its caller.

use std::fmt;

use tchannel_core::ErrorCode;
use tchannel_core::driver::{ErrorSource, reaches_caller};
use tchannel_core::scheme::thrift::decode_headers;
use tchannel_core::text::printable;

use crate::{BusinessError, Bytes, Response};

/// What a handler may fail with. The caller receives unchanged an [`Error`] that the handler made,
/// and the timeout, cancellation or application error of a call that the handler made. Any other
/// error is logged, and the caller gets [`ErrorKind::Unexpected`].
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The deadline passed.
    Timeout,
    /// The caller gave up.
    Cancelled,
    /// The peer is overloaded and did not run the call.
    Busy,
    /// The peer did not run the call, for a reason other than load.
    Declined,
    /// The call failed and may have run.
    Unexpected,
    /// The call can never succeed as it is, or an option is invalid.
    BadRequest,
    /// A connection could not be made or was lost, or an address could not be listened on.
    Network,
    /// A relay refused to forward to an unhealthy peer.
    Unhealthy,
    /// One side broke the protocol.
    Protocol,
    /// The call named no peer and the channel has none.
    NoPeer,
    /// The handler ran and answered with an error of its own: see [`Error::response`].
    Application,
}

const KINDS: [(ErrorKind, ErrorCode); 10] = [
    (ErrorKind::Timeout, ErrorCode::Timeout),
    (ErrorKind::Cancelled, ErrorCode::Cancelled),
    (ErrorKind::Busy, ErrorCode::Busy),
    (ErrorKind::Declined, ErrorCode::Declined),
    (ErrorKind::Unexpected, ErrorCode::Unexpected),
    (ErrorKind::BadRequest, ErrorCode::BadRequest),
    (ErrorKind::Network, ErrorCode::Network),
    (ErrorKind::Unhealthy, ErrorCode::Unhealthy),
    (ErrorKind::Protocol, ErrorCode::Protocol),
    (ErrorKind::NoPeer, ErrorCode::NoPeer),
];

/// A failed call or operation. It displays as one printable line.
#[derive(Clone, Debug)]
pub struct Error {
    repr: Repr,
    /// If a handler returns this error, it is logged, and the caller gets an unexpected error
    /// instead.
    handler_failure: bool,
}

#[derive(Clone, Debug)]
enum Repr {
    System(tchannel_core::Error),
    Application(Box<Response>),
}

impl Error {
    /// An error for a handler to return.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        match KINDS.iter().find(|(known, _)| *known == kind) {
            Some((_, code)) => code.with(message).into(),
            None => Self::application(Response::new(message.to_string())),
        }
    }

    /// An application error. Its headers and body are encoded in the call's scheme; for JSON there
    /// is [`Error::json_application`].
    pub fn application(response: Response<impl Into<Bytes>>) -> Self {
        Self { repr: Repr::Application(Box::new(response.into_bytes())), handler_failure: false }
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        let Repr::System(error) = &self.repr else { return ErrorKind::Application };
        let known = KINDS.iter().find(|(_, code)| *code == error.code());
        known.map_or(ErrorKind::Unexpected, |(kind, _)| *kind)
    }

    /// What the handler answered, if this is an application error.
    pub fn response(&self) -> Option<&Response> {
        match &self.repr {
            Repr::System(_) => None,
            Repr::Application(response) => Some(response),
        }
    }

    /// The business error that a Thrift handler answered with, if this is one.
    pub fn business(&self) -> Option<BusinessError> {
        BusinessError::of(&decode_headers(&self.response()?.headers).ok()?)
    }

    /// Converts the error of a handler or a body. Any type but [`Error`] and [`BusinessError`] is a
    /// failure of the handler.
    pub(crate) fn from_boxed(error: BoxError) -> Self {
        match error.downcast::<Self>().map_err(|other| other.downcast::<BusinessError>()) {
            Ok(error) => *error,
            Err(Ok(business)) => (*business).into(),
            Err(Err(other)) => {
                Self { handler_failure: true, ..ErrorCode::Unexpected.with(other).into() }
            }
        }
    }

    /// Records that an outbound call ended with this error, in case a handler returns it.
    pub(crate) fn mark_as_call_outcome(self) -> Self {
        let handler_failure = match &self.repr {
            Repr::System(error) => !reaches_caller(ErrorSource::Call, error.code()),
            Repr::Application(_) => false,
        };
        Self { handler_failure, ..self }
    }

    pub(crate) fn is_handler_failure(&self) -> bool {
        self.handler_failure
    }

    pub(crate) fn into_answer(self) -> crate::internal::Answer {
        match self.repr {
            Repr::System(error) => Err(error),
            Repr::Application(response) => Ok(response.into_core(true)),
        }
    }
}

/// An application error, for a Thrift handler to return.
impl From<BusinessError> for Error {
    fn from(business: BusinessError) -> Self {
        match business.encode() {
            Ok(headers) => Self::application(Response::new("\0").with_headers(headers)),
            Err(why) => Self { handler_failure: true, ..ErrorCode::Unexpected.with(why).into() },
        }
    }
}

#[doc(hidden)]
impl From<tchannel_core::Error> for Error {
    fn from(error: tchannel_core::Error) -> Self {
        Self { repr: Repr::System(error), handler_failure: false }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(business) = self.business() {
            return business.fmt(f);
        }
        match &self.repr {
            Repr::System(error) => error.fmt(f),
            Repr::Application(response) => {
                let start = &response.body[..response.body.len().min(512)];
                write!(f, "application error: {}", printable(&String::from_utf8_lossy(start)))
            }
        }
    }
}

impl std::error::Error for Error {}
