//! A fixed-window rate limit on log lines. Peers can cause warnings and errors at will, and must not
//! be able to fill a disk or a pipe with them.

use std::time::{Duration, Instant};

use super::event::Level;
use super::timers::{Deadline, Timer, Timers};

const WINDOW: Duration = Duration::from_secs(10);
/// Warnings and errors each get this many lines in a window, so that a flood of one hides none of
/// the other.
const MAX_LINES: usize = 50;

#[derive(Debug, Default)]
pub struct LogLimit {
    window_ends: Option<Instant>,
    warnings: usize,
    errors: usize,
    /// Lines that were dropped and are not yet reported.
    dropped: usize,
    /// Set while there are such lines.
    report: Deadline,
}

impl LogLimit {
    /// Counts a line, and returns whether it may be logged. Debug lines are not limited.
    pub fn admit(&mut self, timers: &mut Timers, now: Instant, level: Level) -> bool {
        if self.window_ends.is_none_or(|ends| ends <= now) {
            (self.window_ends, self.warnings, self.errors) = (Some(now + WINDOW), 0, 0);
        }
        let count = match level {
            Level::Debug => return true,
            Level::Warn => &mut self.warnings,
            Level::Error => &mut self.errors,
        };
        if *count < MAX_LINES {
            *count += 1;
            return true;
        }
        self.dropped += 1;
        if self.report.due().is_none() {
            timers.reset(&mut self.report, Timer::LogReport, self.window_ends);
        }
        false
    }

    /// A line that says how many were dropped since the last such line, if any were.
    pub fn take_report(&mut self, timers: &mut Timers) -> Option<String> {
        timers.clear(&mut self.report, Timer::LogReport);
        let dropped = Some(std::mem::take(&mut self.dropped)).filter(|dropped| *dropped > 0)?;
        Some(format!(
            "{dropped} more log lines were dropped; the limit is {MAX_LINES} of a level in {WINDOW:?}"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_level_has_its_own_lines_in_each_window() {
        let (mut limit, mut timers, start) =
            (LogLimit::default(), Timers::default(), Instant::now());
        for (seconds, level, admitted) in [
            (0, Level::Warn, 50),
            (9, Level::Warn, 0),
            (9, Level::Error, 50),
            (9, Level::Debug, 80),
            (10, Level::Warn, 50),
        ] {
            let now = start + Duration::from_secs(seconds);
            assert_eq!((0..80).filter(|_| limit.admit(&mut timers, now, level)).count(), admitted);
        }
        assert_eq!(timers.next_due(), Some(start + WINDOW));
        assert!(limit.take_report(&mut timers).unwrap().starts_with("170 more"));
        assert_eq!((limit.take_report(&mut timers), timers.len()), (None, 0));
    }
}
