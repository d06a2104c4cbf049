//! Chooses the task that a request's handler runs on.
//!
//! Spawning two tasks at once wakes another of tokio's workers, which costs more than a dozen small
//! calls. So handlers that have been returning at once share a task; any other gets its own.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::task::AbortHandle;

use super::Command;
use crate::Context;
use crate::handler::Job;

/// A handler that takes longer is worth another thread.
const QUICK: Duration = Duration::from_micros(10);
/// If a handler blocks the shared task after all, those behind it get another after this long.
const PATIENCE: Duration = Duration::from_millis(1);
/// The quick returns in a row that earn a new handler its place, and the most that count for it.
const TRUST: i32 = 32;
const DEEPEST_DEBT: i32 = -4096;

/// How quick a handler has been. Updates may be lost, as it is only a hint.
pub(super) struct Pace(AtomicI32);

impl Default for Pace {
    fn default() -> Self {
        Self(AtomicI32::new(-TRUST))
    }
}

impl Pace {
    fn note(&self, took: Duration, poll: Poll<()>) {
        let change = match poll {
            _ if took > QUICK => -(took.div_duration_f32(QUICK) as i32),
            Poll::Pending => -4,
            Poll::Ready(()) => 1,
        };
        let credit = self.0.load(Relaxed).saturating_add(change);
        self.0.store(credit.clamp(DEEPEST_DEBT, TRUST), Relaxed);
    }
}

type Waiting = VecDeque<(Job, Context, Arc<Pace>)>;

#[derive(Clone, Default)]
struct Queue(Arc<Mutex<Waiting>>);

impl Queue {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The driver hears of each job, whatever becomes of it.
    async fn run(self, count: usize) {
        let mut began = Instant::now();
        for _ in 0..count {
            let Some((mut job, context, pace)) = self.lock().pop_front() else { return };
            let mut task = None;
            if !context.is_cancelled() {
                let poll = poll_fn(|cx| Poll::Ready(job.as_mut().poll(cx))).await;
                let now = Instant::now();
                pace.note(now - mem::replace(&mut began, now), poll);
                if poll.is_ready() {
                    continue;
                }
                task = Some(tokio::spawn(job).abort_handle());
            }
            context.commands().send(Command::Moved(context.id(), task));
            began = Instant::now();
        }
    }
}

#[derive(Default)]
pub(super) struct Jobs {
    queue: Queue,
    added: usize,
    /// When to look whether the shared task is stuck.
    pub due: Option<Instant>,
}

impl Jobs {
    /// Returns the job's task, if it has one of its own.
    pub fn start(
        &mut self,
        mut job: Job,
        context: &Context,
        pace: Arc<Pace>,
    ) -> Option<AbortHandle> {
        if pace.0.load(Relaxed) > 0 {
            self.queue.lock().push_back((job, context.clone(), pace));
            self.added += 1;
            return None;
        }
        let mut first = Some(pace);
        let task = poll_fn(move |cx| {
            let Some(pace) = first.take() else { return job.as_mut().poll(cx) };
            let (began, poll) = (Instant::now(), job.as_mut().poll(cx));
            pace.note(began.elapsed(), poll);
            poll
        });
        Some(tokio::spawn(task).abort_handle())
    }

    /// Ends the driver's turn. Returns true if a task is now running that will wake the driver, so
    /// that one with `more` to do need not wake itself.
    pub fn end_turn(&mut self, now: Instant, more: bool) -> bool {
        let overdue = self.due.take_if(|due| *due <= now).is_some();
        let waiting = match mem::take(&mut self.added) {
            0 if !overdue => 0,
            _ => self.queue.lock().len(),
        };
        if waiting > 0 {
            tokio::spawn(self.queue.clone().run(waiting));
            if waiting > 1 || more {
                self.due.get_or_insert(now + PATIENCE);
            }
        }
        waiting > 0
    }
}
