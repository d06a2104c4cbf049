//! The one tracer of this process. A forked child makes its own, with the same options, and touches
//! none of its parent's locks.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use tchannel_core::Error;
use tchannel_core::trace::{Settings, SharedTracer, Tracer};

use crate::Options;
use crate::gate::Gate;
use crate::sink::Sink;
use crate::worker::{self, Control};

static PROCESS: ArcSwapOption<Process> = ArcSwapOption::const_empty();

#[derive(Default)]
pub(crate) struct Process {
    id: u32,
    pub tracer: SharedTracer,
    running: ArcSwapOption<Running>,
    first_channel: OnceLock<String>,
    gate: Arc<Gate>,
}

struct Running {
    options: Options,
    control: Arc<Control>,
}

pub(crate) fn process() -> Arc<Process> {
    let id = std::process::id();
    loop {
        let old = PROCESS.load_full();
        if let Some(own) = old.as_ref().filter(|old| old.id == id) {
            return own.clone();
        }
        let first_channel = old.as_ref().map(|old| old.first_channel.clone()).unwrap_or_default();
        let new = Arc::new(Process { id, first_channel, ..Process::default() });
        let pointer = |process: &Option<Arc<Process>>| process.as_ref().map(Arc::as_ptr);
        if pointer(&PROCESS.compare_and_swap(&old, Some(new.clone()))) != pointer(&old) {
            continue;
        }
        let started = match &old {
            None => Options::read_environment().and_then(|options| new.start(options)),
            Some(parent) => parent
                .running
                .load_full()
                .map_or(Ok(()), |running| new.start(running.options.clone())),
        };
        if let Err(why) = started {
            worker::print(&format!("tracing is off: {why}"));
        }
        std::mem::forget(old);
        return new;
    }
}

impl Process {
    fn start(&self, options: Options) -> Result<(), Error> {
        options.validate()?;
        let (mut tracer, mut running) = (None, None);
        if let Some(sink) = Sink::new(&options)? {
            let (control, now) = (Arc::new(Control::default()), Instant::now());
            // Hash keys are copied by a fork, so the time and the process id go in too.
            let seed = RandomState::new().hash_one((self.id, now));
            let instance = match &*options.instance {
                "" => format!("{:08x}@{}", seed as u32, crate::sink::hostname()),
                given => given.into(),
            };
            let Options { sample_rate, max_spans, max_queued_segments, .. } = options;
            let (wake, clock) = (control.waker(), (now, crate::clock::micros()));
            let settings = Settings {
                instance,
                sample_rate,
                max_spans,
                max_queued_segments,
                seed,
                clock,
                wake,
            };
            let new = tracer.insert(Arc::new(Tracer::new(settings)));
            let service = Some(&options.service).filter(|name| !name.is_empty());
            service.or(self.first_channel.get()).inspect(|name| new.offer_service(name));
            worker::spawn(new.clone(), sink, control.clone(), &self.gate)?;
            running = Some(Arc::new(Running { options, control }));
        }
        self.tracer.store(tracer);
        if let Some(old) = self.running.swap(running) {
            old.control.flush(old.options.flush_timeout);
            old.control.stop();
        }
        Ok(())
    }
}

/// The tracer for a channel called `name`, which may become the service's.
pub fn tracer_for(name: &str) -> SharedTracer {
    let process = process();
    let name = process.first_channel.get_or_init(|| name.into());
    process.tracer.load().as_ref().inspect(|tracer| tracer.offer_service(name));
    process.tracer.clone()
}

/// Reports as `options` say from now on, or with neither a collector nor a file not at all.
pub fn configure(options: Options) -> Result<(), Error> {
    process().start(options)
}

/// Whether there is anywhere to report to.
pub fn is_reporting() -> bool {
    with_own(|process| process.running.load().is_some()).unwrap_or(false)
}

/// Waits, for a second at most, until the reporter holds no lock that a child would inherit. It then
/// rests until the parent calls `after_fork`.
pub fn before_fork() {
    with_own(|process| process.gate.close());
}

/// Lets the reporter go on, in the parent.
pub fn after_fork() {
    with_own(|process| process.gate.open());
}

/// Unlike `process`, this starts nothing.
fn with_own<T>(work: impl FnOnce(&Process) -> T) -> Option<T> {
    PROCESS.load().as_deref().filter(|process| process.id == std::process::id()).map(work)
}

/// Blocks until the finished segments are sent, for `timeout` or else `flush_timeout` at most, and
/// says whether they were.
pub fn flush(timeout: Option<Duration>) -> bool {
    let running = process().running.load_full();
    running.is_none_or(|running| {
        running.control.flush(timeout.unwrap_or(running.options.flush_timeout))
    })
}

/// How many segments were lost since tracing was configured.
pub fn dropped_segments() -> u64 {
    process().tracer.load().as_ref().map_or(0, |tracer| tracer.count_dropped(0))
}
