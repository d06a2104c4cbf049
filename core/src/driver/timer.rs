//! Lazy re-arming of the one timer that a driver keeps for its channel.
//!
//! Most deadlines are met and then forgotten, so the channel's next deadline moves later with nearly
//! every call. Following it would cost a timer update for each call. The timer therefore moves only
//! to an earlier time, and sometimes fires with nothing to do.

use std::time::Instant;

/// When the driver's timer is set to fire.
#[derive(Debug, Default)]
pub struct TimerState {
    armed_for: Option<Instant>,
}

impl TimerState {
    /// Takes [`Channel::poll_timeout`](crate::Channel::poll_timeout). Returns the time to which the
    /// driver must now set its timer, or `None` to leave the timer as it is.
    #[inline]
    pub fn rearm(&mut self, next_deadline: Option<Instant>) -> Option<Instant> {
        let due = next_deadline.filter(|due| self.armed_for.is_none_or(|armed| *due < armed))?;
        self.armed_for = Some(due);
        Some(due)
    }

    /// Records that the timer has fired.
    pub fn fired(&mut self) {
        self.armed_for = None;
    }

    /// Whether the timer is set and has not fired yet.
    #[inline]
    pub fn is_armed(&self) -> bool {
        self.armed_for.is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_timer_moves_only_to_an_earlier_time_until_it_fires() {
        let start = Instant::now();
        let at = |seconds: Option<u64>| seconds.map(|seconds| start + Duration::from_secs(seconds));
        let mut timer = TimerState::default();
        // One timer through all rows: has it fired, the next deadline; the new time, is it armed.
        for (row, (fired, deadline, expected, armed)) in [
            (false, None, None, false),
            (false, Some(10), Some(10), true),
            (false, Some(10), None, true),
            (false, Some(20), None, true),
            (false, None, None, true),
            (false, Some(5), Some(5), true),
            (false, Some(7), None, true),
            (true, Some(20), Some(20), true),
            (true, None, None, false),
        ]
        .into_iter()
        .enumerate()
        {
            if fired {
                timer.fired();
            }
            assert_eq!(timer.rearm(at(deadline)), at(expected), "row {row}");
            assert_eq!(timer.is_armed(), armed, "row {row}");
        }
    }
}
