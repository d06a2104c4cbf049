//! Adaptive scheduling of handlers: chooses the task on which each request runs.
//!
//! Spawning two tasks at once wakes another of tokio's workers, which costs more than a dozen small
//! calls. Handlers that have been returning at once therefore share one task. Any other handler
//! gets a task for each request.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};

use tchannel_core::driver::TURN;
use tchannel_core::{Channel, HandlerId};
use tokio::task::AbortHandle;

use super::turn::{Turn, TurnReport};
use super::{Command, CommandSender};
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
pub(super) struct SpeedScore {
    points: AtomicI32,
    /// The handler's first polls that are under way.
    polling: AtomicUsize,
    /// Those have outnumbered the workers, so the handler gives its worker away while it blocks.
    blocks_in_place: AtomicBool,
}

impl Default for SpeedScore {
    fn default() -> Self {
        let (polling, blocks_in_place) = Default::default();
        Self { points: AtomicI32::new(-MAX_SCORE), polling, blocks_in_place }
    }
}

impl SpeedScore {
    fn record_poll(&self, took: Duration, poll: Poll<()>) {
        let change = match poll {
            _ if took > QUICK_POLL => -(took.div_duration_f32(QUICK_POLL) as i32),
            Poll::Pending => -4,
            Poll::Ready(()) => 1,
        };
        let score = self.points.load(Relaxed).saturating_add(change);
        self.points.store(score.clamp(MIN_SCORE, MAX_SCORE), Relaxed);
    }
}

/// A request on its way to its handler.
pub(super) struct Task {
    pub job: Job,
    pub context: Context,
    pub handler: HandlerId,
    pub score: Arc<SpeedScore>,
}

/// Each task, and the scheduler's epoch when it was queued.
type QueuedJobs = VecDeque<(Task, u32)>;

#[derive(Clone, Default)]
struct SharedQueue(Arc<Mutex<QueuedJobs>>);

impl SharedQueue {
    fn lock(&self) -> MutexGuard<'_, QueuedJobs> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The shared task: polls up to `count` jobs once each, and spawns those that are not done.
    /// It reports their turns to the driver, which [`Scheduler::end_turn`] relies on.
    async fn run(self, count: usize, commands: CommandSender) {
        let (mut began, mut report) = (Instant::now(), None::<TurnReport>);
        let send =
            |report: Option<_>| report.map(Command::TurnsEnded).map(|ran| commands.send(ran));
        for _ in 0..count {
            let Some((Task { mut job, context, handler, score }, epoch)) = self.lock().pop_front()
            else {
                break;
            };
            send(report.take_if(|report| (report.handler, report.epoch) != (handler, epoch)));
            let turns = report.get_or_insert(TurnReport { handler, epoch, count: 0, took: None });
            turns.count += 1;
            if !context.is_awaited(began) {
                continue;
            }
            let poll = poll_fn(|cx| Poll::Ready(job.as_mut().poll(cx))).await;
            let now = Instant::now();
            let took = now - mem::replace(&mut began, now);
            score.record_poll(took, poll);
            *turns.took.get_or_insert_default() += took;
            if poll.is_pending() {
                commands
                    .send(Command::HandlerMoved(context.id(), tokio::spawn(job).abort_handle()));
                began = Instant::now();
            }
            if took > TURN {
                // The driver writes this handler's answer before the next handler runs.
                send(report.take());
                tokio::task::yield_now().await;
                began = Instant::now();
            }
        }
        send(report);
    }
}

pub(super) struct Scheduler {
    commands: CommandSender,
    /// Handlers run on a pool of threads outside tokio, which takes their turns from their contexts.
    uses_pool: bool,
    workers: usize,
    queue: SharedQueue,
    /// Jobs queued in this turn of the driver.
    added: usize,
    /// When to check whether the shared task has stalled.
    stall_check_due: Option<Instant>,
    /// When to stop waiting for the turns that are under way.
    turns_due: Option<Instant>,
    /// How often that has happened. The turns of an earlier epoch no longer count.
    epoch: u32,
}

impl Scheduler {
    pub fn new(commands: CommandSender, uses_pool: bool, workers: usize) -> Self {
        let (queue, added, stall_check_due, turns_due, epoch) = Default::default();
        Self { commands, uses_pool, workers, queue, added, stall_check_due, turns_due, epoch }
    }

    /// When the driver must take another turn.
    pub fn deadline(&self) -> Option<Instant> {
        self.stall_check_due.into_iter().chain(self.turns_due).min()
    }

    /// Queues `task` for the shared task, or else spawns it and returns its handle.
    pub fn start(&mut self, task: Task) -> Option<AbortHandle> {
        if task.score.points.load(Relaxed) > 0 {
            self.queue.lock().push_back((task, self.epoch));
            self.added += 1;
            return None;
        }
        let Task { mut job, context, handler, score } = task;
        let workers = self.workers;
        let mut turn = Turn::new(self.commands.clone(), handler, self.epoch);
        let task = match self.uses_pool {
            true => {
                context.lend_turn(turn);
                tokio::spawn(async move {
                    job.await;
                    drop(context.take_turn());
                })
            }
            false => tokio::spawn(async move {
                let began = Instant::now();
                if context.is_awaited(began) {
                    turn.begin(began);
                    if score.polling.fetch_add(1, Relaxed) >= workers {
                        score.blocks_in_place.store(true, Relaxed);
                    }
                    // Such a handler holds up no other, so its turn ends as it starts.
                    let turn = Some(turn).filter(|_| !score.blocks_in_place.load(Relaxed));
                    let poll = poll_fn(|cx| Poll::Ready(job.as_mut().poll(cx))).await;
                    score.polling.fetch_sub(1, Relaxed);
                    score.record_poll(began.elapsed(), poll);
                    drop((turn, context));
                    if poll.is_pending() {
                        job.await;
                    }
                }
            }),
        };
        Some(task.abort_handle())
    }

    /// Passes a report on to the engine. Returns true if the turns were long.
    pub fn report(&mut self, engine: &mut Channel, report: TurnReport) -> bool {
        let TurnReport { handler, epoch, count, took } = report;
        let freed = if epoch == self.epoch { count as usize } else { 0 };
        engine.handlers_ran(handler, freed, took.map(|took| took / count));
        self.turns_due.take_if(|_| freed > 0);
        took.is_some_and(|took| took > TURN / 2)
    }

    /// Stops waiting for turns that do not end, although the driver has a thread to run on. Their
    /// handlers have given their workers away, as with `block_in_place`. Returns true if so.
    pub fn forget_stalled_turns(&mut self, engine: &mut Channel, now: Instant) -> bool {
        if self.uses_pool || !engine.awaits_handlers() {
            self.turns_due = None;
        } else if *self.turns_due.get_or_insert(now + 2 * STALL_TIMEOUT) <= now {
            engine.end_turn(None);
            (self.turns_due, self.epoch) = (None, self.epoch.wrapping_add(1));
            return true;
        }
        false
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
            tokio::spawn(self.queue.clone().run(waiting, self.commands.clone()));
            if waiting > 1 || more {
                self.stall_check_due.get_or_insert(now + STALL_TIMEOUT);
            }
        }
        waiting > 0
    }
}
