//! The reporter's thread: when it sends, when it waits, and what it says about that.

use std::io::Write;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use tchannel_core::text::printable;
use tchannel_core::trace::Tracer;
use tchannel_core::{Error, ErrorCode};
use tchannel_grpc::framing;
use tokio::runtime::Runtime;
use tokio::sync::Notify;

use crate::Fault;
use crate::gate::Gate;
use crate::sink::{Sent, Sink};

const TICK: Duration = Duration::from_secs(1);
/// A collector of SkyWalking 6 gives an id a moment after it was first asked.
const REGISTERING: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A larger buffer is not used again.
const KEPT_CAPACITY: usize = 4 << 20;
/// How long a line waits for a channel to log it, before it goes to standard error.
const NOTE_PATIENCE: Duration = Duration::from_secs(2);

/// How other threads reach the reporter.
#[derive(Default)]
pub struct Control {
    wake: Notify,
    flushes: Mutex<Flushes>,
    flushed: Condvar,
}

#[derive(Clone, Copy, Default)]
struct Flushes {
    asked: u64,
    tried: u64,
    succeeded: u64,
    stop: bool,
}

impl Control {
    pub fn waker(self: &Arc<Self>) -> Box<dyn Fn() + Send + Sync> {
        let control = self.clone();
        Box::new(move || control.wake.notify_one())
    }

    pub fn flush(&self, timeout: Duration) -> bool {
        let mut flushes = self.lock();
        flushes.asked += 1;
        let number = flushes.asked;
        self.wake.notify_one();
        let waited =
            self.flushed.wait_timeout_while(flushes, timeout, |flushes| flushes.tried < number);
        waited.is_ok_and(|(flushes, _)| flushes.succeeded >= number)
    }

    pub fn stop(&self) {
        self.lock().stop = true;
        self.wake.notify_one();
    }

    fn lock(&self) -> MutexGuard<'_, Flushes> {
        self.flushes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn print(line: &str) {
    _ = writeln!(std::io::stderr(), "tchannel: {}", printable(line));
}

pub fn spawn(
    tracer: Arc<Tracer>,
    sink: Sink,
    control: Arc<Control>,
    gate: &Arc<Gate>,
) -> Result<(), Error> {
    let (waiting, buffer, pause, told_of_drops, noted) = Default::default();
    let worker = Worker { tracer, sink, control, waiting, buffer, pause, told_of_drops, noted };
    let (thread, its_gate) =
        (std::thread::Builder::new().name("tchannel-report".into()), gate.clone());
    // A thread takes locks as it starts, before it could enter by itself.
    gate.enter();
    let spawned = thread.spawn(move || {
        match runtime(&its_gate) {
            Ok(runtime) => runtime.block_on(worker.run()),
            Err(why) => print(&format!("cannot report traces: {why}")),
        }
        its_gate.leave();
    });
    spawned.map(drop).map_err(|why| {
        gate.leave();
        ErrorCode::Unexpected.with(format_args!("cannot start the reporter: {why}"))
    })
}

fn runtime(gate: &Arc<Gate>) -> std::io::Result<Runtime> {
    let (resting, waking) = (gate.clone(), gate.clone());
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .on_thread_park(move || resting.leave())
        .on_thread_unpark(move || waking.enter())
        .build()
}

/// How many of the `waiting` bytes go in the next request. Another core wrote them, so they are
/// read only if they must be split.
fn batch_len(waiting: &[u8], limit: usize) -> usize {
    if waiting.len() <= limit {
        return waiting.len();
    }
    let mut len = 0;
    for frame in framing::split(waiting) {
        if len > 0 && len + frame.len() > limit {
            break;
        }
        len += frame.len();
    }
    len
}

struct Worker {
    tracer: Arc<Tracer>,
    sink: Sink,
    control: Arc<Control>,
    /// Taken from the tracer. No more are taken until these are sent.
    waiting: Bytes,
    /// The buffer that they lie in.
    buffer: Bytes,
    /// Not zero while the sink fails.
    pause: Duration,
    told_of_drops: bool,
    noted: Option<Instant>,
}

impl Worker {
    async fn run(mut self) {
        let (mut resume, mut expired) = (Instant::now(), Instant::now());
        loop {
            let (flushes, now) = (*self.control.lock(), Instant::now());
            let (flushing, mut wait) = (flushes.asked > flushes.tried, TICK);
            if flushes.stop {
                return;
            } else if now > expired + LONGEST_PAUSE {
                expired = now;
                self.tracer.expire(now);
            }
            self.tracer.set_clock(now, crate::clock::micros());
            let mut sent = None;
            if flushing || now >= resume {
                match self.send_all().await {
                    Ok(Sent::NotYet) => wait = REGISTERING,
                    Ok(_) => sent = Some(true),
                    Err(fault) => {
                        (sent, resume) = (Some(false), Instant::now() + self.on_failure(&fault))
                    }
                }
            }
            self.tell_of_drops();
            if self.noted.take_if(|noted| flushing || noted.elapsed() > NOTE_PATIENCE).is_some() {
                self.tracer.take_notes().iter().for_each(|line| print(line));
            }
            if let Some(sent) = sent.filter(|_| flushing) {
                let mut shared = self.control.lock();
                shared.tried = flushes.asked;
                shared.succeeded = if sent { flushes.asked } else { shared.succeeded };
                self.control.flushed.notify_all();
            }
            _ = tokio::time::timeout(wait, self.control.wake.notified()).await;
        }
    }

    /// Sends what was left over, and then what the tracer has now.
    async fn send_all(&mut self) -> Result<Sent, Fault> {
        let tracer = self.tracer.clone();
        let Some(service) = tracer.service() else { return Ok(Sent::All) };
        let mut taken = false;
        loop {
            if self.waiting.is_empty() && !std::mem::replace(&mut taken, true) {
                self.take();
            }
            let len = batch_len(&self.waiting, self.sink.batch_bytes());
            let batch = &self.waiting.slice(..len);
            match self.sink.send(&tracer, service, batch).await? {
                Sent::NotYet => return Ok(Sent::NotYet),
                Sent::Refused => _ = self.tracer.count_dropped(framing::split(batch).count()),
                // A collector may answer heartbeats and still refuse every segment.
                Sent::All if len > 0 => self.on_delivery(),
                Sent::All => {}
            }
            self.waiting.advance(len);
            if taken && self.waiting.is_empty() {
                return Ok(Sent::All);
            }
        }
    }

    /// The tracer gets the buffer that was sent last, so that calls neither grow one nor fault it in.
    fn take(&mut self) {
        self.waiting = Bytes::new();
        let sent = std::mem::take(&mut self.buffer);
        let kept = (2 * sent.len()).min(KEPT_CAPACITY);
        let mut spare = sent.try_into_mut().unwrap_or_default();
        spare.clear();
        let mut spare = Vec::from(spare);
        spare.shrink_to(kept);
        self.buffer = self.tracer.take(spare).into();
        self.waiting = self.buffer.clone();
    }

    fn on_delivery(&mut self) {
        if !std::mem::take(&mut self.pause).is_zero() {
            let dropped = self.tracer.count_dropped(0);
            self.note(format!(
                "traces are reported again; {dropped} segments have been dropped in all"
            ));
        }
    }

    /// Returns how long to wait. Processes that lost their collector together come back apart.
    fn on_failure(&mut self, fault: &Fault) -> Duration {
        if self.pause.is_zero() {
            self.note(format!("cannot report traces, and will keep trying: {fault}"));
        }
        self.pause = (2 * self.pause).clamp(TICK, LONGEST_PAUSE);
        self.pause.mul_f64(0.5 + f64::from(std::process::id() % 16) / 32.0)
    }

    fn tell_of_drops(&mut self) {
        let dropped = self.tracer.count_dropped(0);
        if dropped > 0 && !std::mem::replace(&mut self.told_of_drops, true) {
            self.note(format!("{dropped} trace segments were dropped, beyond max_queued_segments or refused; later ones are only counted"));
        }
    }

    fn note(&mut self, line: String) {
        self.tracer.note(line);
        self.noted.get_or_insert_with(Instant::now);
    }
}
