//! A non-blocking, lossy log writer for the commands that serve. Lines wait in a bounded queue for a
//! thread that writes them, so a pipe that nobody reads stalls only that thread.

use std::io::{self, ErrorKind, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{mem, thread};

/// The writing thread may hold as many bytes again.
const MAX_QUEUED_BYTES: usize = 256 << 10;
/// The exit gives up on an output that has taken nothing for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
/// The pause after a write to a full output that the parent process has made non-blocking.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// Each `write` takes one whole line, which is either queued or dropped.
#[derive(Clone, Default)]
pub struct LogQueue(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    queued: Vec<u8>,
    /// Lines that found the queue full and are not yet reported.
    dropped: usize,
    /// The thread holds lines that it has taken from the queue.
    writing: bool,
    /// Counts finished writes, to tell a slow output from a stalled one.
    writes: u64,
}

impl State {
    fn has_work(&self) -> bool {
        !self.queued.is_empty() || self.dropped > 0
    }
}

impl LogQueue {
    /// Starts the thread, which lasts as long as the process.
    pub fn start(output: impl Write + Send + 'static) -> io::Result<Self> {
        let queue = Self::default();
        let shared = Arc::clone(&queue.0);
        thread::Builder::new().name("tchannel-log".into()).spawn(move || shared.run(output))?;
        Ok(queue)
    }

    /// Waits until every line is written, or until the output stalls.
    pub fn finish(&self) {
        let mut state = self.0.lock();
        while state.writing || state.has_work() {
            let writes = state.writes;
            let waited = self.0.changed.wait_timeout_while(state, STALL_TIMEOUT, |state| {
                state.writes == writes && (state.writing || state.has_work())
            });
            match waited {
                Ok((next, wait)) if !wait.timed_out() => state = next,
                _ => return,
            }
        }
    }
}

impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.0.lock();
        // Once one line is dropped, so are shorter ones: the report then stands where the gap is.
        if state.dropped > 0 || state.queued.len() + line.len() > MAX_QUEUED_BYTES {
            state.dropped += 1;
        } else {
            state.queued.extend_from_slice(line);
        }
        self.0.changed.notify_all();
        Ok(line.len())
    }

    /// Does not wait, because the logger flushes after each line. See [`Self::finish`].
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, mut output: impl Write) {
        loop {
            // A write of one line is not interleaved with those of other processes on the same pipe.
            for line in self.next_batch().split_inclusive(|byte| *byte == b'\n') {
                write_line(&mut output, line);
                self.lock().writes += 1;
                self.changed.notify_all();
            }
        }
    }

    /// Waits for lines, and takes them all, followed by the report of any that were dropped.
    fn next_batch(&self) -> Vec<u8> {
        let mut state = self.lock();
        state.writing = false;
        self.changed.notify_all();
        let waited = self.changed.wait_while(state, |state| !state.has_work());
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.writing = true;
        let (mut batch, dropped) = (mem::take(&mut state.queued), mem::take(&mut state.dropped));
        if dropped > 0 {
            _ = writeln!(batch, "tchannel: {dropped} log lines were dropped while stderr was full");
        }
        batch
    }
}

/// A line that the output refuses for good is lost: there is nowhere left to say so.
fn write_line(output: &mut impl Write, mut line: &[u8]) {
    while !line.is_empty() {
        match output.write(line).map_err(|error| error.kind()) {
            Ok(written @ 1..) => line = &line[written..],
            Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => thread::sleep(RETRY_INTERVAL),
            Ok(0) | Err(_) => return,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn every_line_is_written_in_order_or_counted_where_it_is_missing() {
        const LINES: usize = 20_000;
        let (reader, writer) = io::pipe().unwrap();
        let mut queue = LogQueue::start(writer).unwrap();
        for number in 0..LINES {
            queue.write_all(format!("{number:0100}\n").as_bytes()).unwrap();
        }
        assert!(queue.0.lock().queued.len() <= MAX_QUEUED_BYTES);
        // Returns although nothing reads.
        queue.finish();

        let (mut lines, mut next, mut dropped) = (BufReader::new(reader).lines(), 0, 0);
        while next < LINES {
            let line = lines.next().unwrap().unwrap();
            if let Some(report) = line.strip_prefix("tchannel: ") {
                let count: usize = report.split(' ').next().unwrap().parse().unwrap();
                (next, dropped) = (next + count, dropped + count);
            } else {
                assert_eq!(line.parse(), Ok(next));
                next += 1;
            }
        }
        assert!(next == LINES && dropped > 0);
    }
}
