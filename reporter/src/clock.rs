//! The wall clock, which the engine cannot read by itself.

use std::time::SystemTime;

/// Microseconds since the Unix epoch.
pub fn unix_micros() -> i64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}
