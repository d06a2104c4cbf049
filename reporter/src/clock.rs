//! The system's clock.

use std::time::SystemTime;

/// The microseconds since 1970.
pub fn micros() -> i64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}
