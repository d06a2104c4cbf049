//! Times on the command line.

use std::time::Duration;

/// Parses `250`, `250ms`, `1.5s` or `2m`. A bare number is milliseconds, as in tcurl and yab.
pub fn parse(text: &str) -> Result<Duration, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = match unit {
        "" | "ms" => Some(Duration::from_millis(1)),
        "s" => Some(Duration::from_secs(1)),
        "m" => Some(Duration::from_secs(60)),
        _ => None,
    };
    let (Ok(number), Some(unit)) = (number.trim().parse(), unit) else {
        return Err("expected milliseconds, or a time such as 250ms, 1.5s or 2m".into());
    };
    tchannel_core::duration_from("it", number, unit).map_err(|error| error.to_string())
}
