//! A fixed-window rate limit on the router's own warnings that peers can cause at will, such as
//! refused advertisements. The engine limits its lines separately. Like the log, the limit belongs
//! to the process.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(10);
const MAX_LINES: usize = 50;

static CURRENT: Mutex<Window> = Mutex::new(Window { ends: None, lines: 0 });

struct Window {
    /// `None` until the window's first line.
    ends: Option<Instant>,
    /// Both the logged lines and the dropped ones.
    lines: usize,
}

impl Window {
    fn admit(&mut self, now: Instant) -> bool {
        self.ends.get_or_insert(now + WINDOW);
        self.lines += 1;
        self.lines <= MAX_LINES
    }

    /// Returns the number of lines that were dropped.
    fn close(&mut self) -> usize {
        self.ends = None;
        std::mem::take(&mut self.lines).saturating_sub(MAX_LINES)
    }
}

fn current() -> MutexGuard<'static, Window> {
    CURRENT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Counts a line, and returns whether it may be logged.
pub fn admit() -> bool {
    current().admit(Instant::now())
}

/// Closes the window if its time is over. The router's sweep calls this.
pub fn sweep() {
    if current().ends.is_some_and(|ends| ends <= Instant::now()) {
        close_window();
    }
}

/// Logs how many lines were dropped, if any were, and admits lines again.
pub fn close_window() {
    let dropped = current().close();
    if dropped > 0 {
        log::warn!(
            "{dropped} more lines about the registry were dropped; the limit is {MAX_LINES} in {WINDOW:?}"
        );
    }
}

#[test]
fn each_window_admits_its_lines_and_counts_the_rest() {
    let (mut window, start) = (Window { ends: None, lines: 0 }, Instant::now());
    for (seconds, lines, admitted, dropped) in [(0, 80, 50, 30), (11, 7, 7, 0), (30, 51, 50, 1)] {
        let now = start + Duration::from_secs(seconds);
        assert_eq!((0..lines).filter(|_| window.admit(now)).count(), admitted);
        assert_eq!((window.ends, window.close()), (Some(now + WINDOW), dropped));
    }
}
