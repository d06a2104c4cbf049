//! Adaptive scheduling of handlers: chooses the task on which each request runs.
//!
//! Spawning two tasks at once wakes another of tokio's workers, which costs more than a dozen small
//! calls. Handlers that have been returning at once therefore share one task. Any other handler
//! gets a task for each request.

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

/// A handler whose first poll takes longer than this is worth another thread.
const QUICK_POLL: Duration = Duration::from_micros(10);
/// If a handler blocks the shared task for this long, the requests behind it get a new shared task.
const STALL_TIMEOUT: Duration = Duration::from_millis(1);
/// The highest score. A new handler starts this far below zero.
const MAX_SCORE: i32 = 32;
const MIN_SCORE: i32 = -4096;

/// How quick a handler has been. A first poll that finishes quickly adds one point, and any other
/// takes some away. Above zero, the handler runs on the shared task. Concurrent updates may be
/// lost, which is harmless.
pub(super) struct SpeedScore(AtomicI32);

impl Default for SpeedScore {
    fn default() -> Self {
        Self(AtomicI32::new(-MAX_SCORE))
    }
}

impl SpeedScore {
    fn record_poll(&self, took: Duration, poll: Poll<()>) {
        let change = match poll {
            _ if took > QUICK_POLL => -(took.div_duration_f32(QUICK_POLL) as i32),
            Poll::Pending => -4,
            Poll::Ready(()) => 1,
        };
        let score = self.0.load(Relaxed).saturating_add(change);
        self.0.store(score.clamp(MIN_SCORE, MAX_SCORE), Relaxed);
    }
}

type QueuedJobs = VecDeque<(Job, Context, Arc<SpeedScore>)>;

#[derive(Clone, Default)]
struct SharedQueue(Arc<Mutex<QueuedJobs>>);

impl SharedQueue {
    fn lock(&self) -> MutexGuard<'_, QueuedJobs> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The shared task: polls up to `count` jobs once each, and spawns those that are not done.
    /// Every job sends the driver a command, which [`Scheduler::end_turn`] relies on.
    async fn run(self, count: usize) {
        let mut began = Instant::now();
        for _ in 0..count {
            let Some((mut job, context, score)) = self.lock().pop_front() else { return };
            let mut task = None;
            if !context.is_cancelled() {
                let poll = poll_fn(|cx| Poll::Ready(job.as_mut().poll(cx))).await;
                let now = Instant::now();
                score.record_poll(now - mem::replace(&mut began, now), poll);
                if poll.is_ready() {
                    continue;
                }
                task = Some(tokio::spawn(job).abort_handle());
            }
            context.commands().send(Command::HandlerMoved(context.id(), task));
            began = Instant::now();
        }
    }
}

#[derive(Default)]
pub(super) struct Scheduler {
    queue: SharedQueue,
    /// Jobs queued in this turn of the driver.
    added: usize,
    /// When to check whether the shared task has stalled.
    pub stall_check_due: Option<Instant>,
}

impl Scheduler {
    /// Queues `job` for the shared task, or else spawns it and returns its task.
    pub fn start(
        &mut self,
        mut job: Job,
        context: &Context,
        score: Arc<SpeedScore>,
    ) -> Option<AbortHandle> {
        if score.0.load(Relaxed) > 0 {
            self.queue.lock().push_back((job, context.clone(), score));
            self.added += 1;
            return None;
        }
        let mut unrecorded = Some(score);
        let task = poll_fn(move |cx| {
            let Some(score) = unrecorded.take() else { return job.as_mut().poll(cx) };
            let (began, poll) = (Instant::now(), job.as_mut().poll(cx));
            score.record_poll(began.elapsed(), poll);
            poll
        });
        Some(tokio::spawn(task).abort_handle())
    }

    /// Starts a shared task for the queued jobs, at the end of the driver's turn. `more` says that
    /// the driver has further work. Returns true if a task was started: its commands will wake the
    /// driver, which then need not wake itself.
    pub fn end_turn(&mut self, now: Instant, more: bool) -> bool {
        let overdue =
            self.stall_check_due.take_if(|stall_check_due| *stall_check_due <= now).is_some();
        let waiting = match mem::take(&mut self.added) {
            0 if !overdue => 0,
            _ => self.queue.lock().len(),
        };
        if waiting > 0 {
            tokio::spawn(self.queue.clone().run(waiting));
            if waiting > 1 || more {
                self.stall_check_due.get_or_insert(now + STALL_TIMEOUT);
            }
        }
        waiting > 0
    }
}
