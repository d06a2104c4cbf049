//! Exit codes. They are tcurl's: a protocol error code stands for itself.

use std::{fmt, io};

use tchannel_core::text::printable;
use tchannel_rs::{BoxError, Error, ErrorKind};

const INTERNAL: u8 = 125;

/// A failure that the command has printed already, by its exit code.
#[derive(Debug)]
pub struct Reported(u8);

impl Reported {
    pub const UNHEALTHY: Self = Self(124);
    pub const APPLICATION_ERROR: Self = Self(126);
}

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "exit code {}", self.0)
    }
}

impl std::error::Error for Reported {}

/// Prints the help, or what was wrong with the command line.
pub fn usage(error: &clap::Error) -> u8 {
    _ = error.print();
    // clap's own code, 2, would read as "cancelled".
    if error.use_stderr() { INTERNAL } else { 0 }
}

/// Prints a command's error, if any, and returns the exit code.
pub fn code(outcome: Result<(), BoxError>, mut stderr: impl io::Write) -> u8 {
    let Err(error) = outcome else { return 0 };
    if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) {
        return 0;
    } else if let Some(Reported(code)) = error.downcast_ref() {
        return *code;
    }
    _ = stderr.write_all(format!("tchannel: {}\n", printable(&error.to_string())).as_bytes());
    match error.downcast_ref().map(Error::kind) {
        Some(ErrorKind::Timeout) => 1,
        Some(ErrorKind::Cancelled) => 2,
        Some(ErrorKind::Busy) => 3,
        Some(ErrorKind::Declined | ErrorKind::NoPeer) => 4,
        Some(ErrorKind::Unexpected) => 5,
        Some(ErrorKind::BadRequest) => 6,
        Some(ErrorKind::Network) => 7,
        Some(ErrorKind::Unhealthy) => 8,
        Some(ErrorKind::Application) => Reported::APPLICATION_ERROR.0,
        Some(ErrorKind::Protocol) => 127,
        _ => INTERNAL,
    }
}
