//! Error propagation: which of a handler's errors its caller receives unchanged.

use crate::ErrorCode;

/// Where an error that a handler returned or threw came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorSource {
    /// The handler made the error, as its answer.
    Handler,
    /// The error ended an outbound call, and the handler let it escape.
    Call,
}

/// Whether the caller receives the error unchanged, through [`Channel::fail`](crate::Channel::fail).
/// If not, the driver reports it with [`Channel::handler_failed`](crate::Channel::handler_failed),
/// which logs it and answers with an unexpected error.
///
/// Most errors of an outbound call would mislead the handler's caller. "Busy", for example, says
/// that the handler never ran and that a retry is safe.
pub fn reaches_caller(source: ErrorSource, code: ErrorCode) -> bool {
    match source {
        ErrorSource::Handler => true,
        ErrorSource::Call => matches!(code, ErrorCode::Timeout | ErrorCode::Cancelled),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handler_passes_on_its_own_errors_and_the_timeout_or_cancellation_of_a_call() {
        for (source, expected) in [
            (ErrorSource::Handler, &ErrorCode::ALL[..]),
            (ErrorSource::Call, &[ErrorCode::Timeout, ErrorCode::Cancelled]),
        ] {
            let passed_on = ErrorCode::ALL.into_iter().filter(|code| reaches_caller(source, *code));
            assert_eq!(Vec::from_iter(passed_on), expected, "{source:?}");
        }
    }
}
