//! The spans of one process, from their start until a reporter takes them.

use std::borrow::Cow;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use arrayvec::ArrayString;

use super::caller::{Caller, Reader};
use super::clock::Clock;
use super::context::View;
use super::header::{self, MAX_ADDRESS, MAX_ENDPOINT, MAX_NAME};
use super::segment::{self, Segment, Span};
use super::{Kind, Opening, SpanContext, cut, first};

/// Segments whose spans still run. A program that never ends its spans cannot go beyond this.
const MAX_OPEN: usize = 100_000;
/// After this many milliseconds a segment is reported as it stands.
const MAX_AGE: i64 = 3_600_000;
/// Finished segments are dropped beyond this, however few they are.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// An id's last part is milliseconds times this, plus a count, as in SkyWalking's own agents.
const IDS_PER_MILLI: i64 = 10_000;

/// The tracer that channels use, which may be replaced while they run. Without one they record
/// nothing, and hand on the headers that they got.
pub type SharedTracer = Arc<ArcSwapOption<Tracer>>;

/// Room for the id of a segment.
pub(super) type IdText = ArrayString<48>;

/// How a [`Tracer`] works.
#[allow(missing_docs)]
pub struct Settings {
    pub instance: String,
    /// The share of the traces that start here to record.
    pub sample_rate: f64,
    pub max_spans: usize,
    pub max_queued_segments: usize,
    /// Random, and another in each process.
    pub seed: u64,
    /// A moment, and its microseconds since 1970.
    pub clock: (Instant, i64),
    /// Called when so many segments wait that they should be taken now.
    pub wake: Box<dyn Fn() + Send + Sync>,
}

/// Finds a span while it runs. The default finds none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle {
    pub(super) tracer: u32,
    pub(super) place: u32,
    pub(super) segment: i64,
    pub(super) span: i32,
}

impl Handle {
    /// Whether the span is not being recorded.
    pub fn is_none(&self) -> bool {
        self.segment == 0
    }
}

/// Records spans for any number of channels and threads.
pub struct Tracer {
    settings: Settings,
    /// The first two parts of every id: 52 random bits. Ids are most of what is sent for a call.
    id_start: IdText,
    service: OnceLock<Service>,
    instance_id: AtomicI32,
    has_notes: AtomicBool,
    state: Mutex<State>,
}

struct Service {
    name: String,
    /// The name and the instance's, as the fields of `sw8` and of a segment.
    in_sw8: String,
    in_segment: Vec<u8>,
}

struct State {
    clock: Clock,
    open: Vec<Segment>,
    /// Places in `open`.
    free: Vec<u32>,
    finished: Vec<u8>,
    finished_count: usize,
    last_id: i64,
    dropped: u64,
    notes: Vec<String>,
}

impl fmt::Debug for Tracer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tracer").field("service", &self.service()).finish_non_exhaustive()
    }
}

impl Tracer {
    /// A tracer whose service has no name yet.
    pub fn new(mut settings: Settings) -> Self {
        settings.instance = first(&settings.instance, MAX_NAME).into();
        let id_start = format!("{}.{}.", settings.seed >> 38, settings.seed & 0x3ff_ffff);
        let id_start = id_start.parse().unwrap_or_default();
        let clock = Clock::new(settings.clock.0, settings.clock.1);
        let (open, free, finished, finished_count, last_id, dropped, notes) = Default::default();
        let state = State { clock, open, free, finished, finished_count, last_id, dropped, notes };
        let (service, instance_id, has_notes) = Default::default();
        Self { settings, id_start, service, instance_id, has_notes, state: state.into() }
    }

    /// Names the service, unless it has a name.
    pub fn offer_service(&self, name: &str) {
        let (name, instance) = (first(name, MAX_NAME), self.instance());
        let (in_sw8, in_segment) =
            (header::write_parent(name, instance), segment::origin(name, instance));
        if self.service.set(Service { name: name.into(), in_sw8, in_segment }).is_ok() {
            (self.settings.wake)();
        }
    }

    /// The service's name.
    pub fn service(&self) -> Option<&str> {
        self.service.get().map(|service| &*service.name)
    }

    pub(super) fn as_parent(&self) -> Option<&str> {
        self.service.get().map(|service| &*service.in_sw8)
    }

    /// This process's name among the service's.
    pub fn instance(&self) -> &str {
        &self.settings.instance
    }

    /// Says which number a collector of SkyWalking 6 has given this process. `sw6` needs it.
    pub fn set_instance_id(&self, id: i32) {
        self.instance_id.store(id, Relaxed);
    }

    pub(super) fn instance_id(&self) -> Option<i32> {
        Some(self.instance_id.load(Relaxed)).filter(|id| *id != 0)
    }

    /// Says how many microseconds since 1970 it is `now`, so that times follow the system's clock.
    pub fn set_clock(&self, now: Instant, micros: i64) {
        self.lock().clock = Clock::new(now, micros);
    }

    /// Starts a span under `parent`. Without a tracer the result only stands in for `parent`.
    pub fn start(
        tracer: Option<&Self>,
        now: Instant,
        parent: &SpanContext,
        opening: Opening<'_>,
    ) -> SpanContext {
        let (mut id, mut view) = (IdText::new(), parent.view());
        Self::start_under(tracer, now, &mut view, None, opening, &mut id);
        view.encode()
    }

    /// Starts a span under `view`, which then names the new one. `caller` is what its `sw8` says, if
    /// that is at hand.
    #[inline]
    pub(super) fn start_under<'a>(
        tracer: Option<&Self>,
        now: Instant,
        view: &mut View<'a>,
        caller: Option<&Caller<'_>>,
        mut opening: Opening<'a>,
        segment_id: &'a mut IdText,
    ) {
        opening.name = first(opening.name, MAX_ENDPOINT);
        opening.peer = cut(opening.peer, MAX_ADDRESS);
        view.owns = false;
        if let Some(tracer) = tracer.filter(|_| view.trace_id.is_empty() || view.sampled) {
            tracer.record(now, view, caller, &opening, segment_id);
        }
        view.peer = opening.peer;
    }

    fn record<'a>(
        &self,
        now: Instant,
        view: &mut View<'a>,
        caller: Option<&Caller<'_>>,
        opening: &Opening<'a>,
        segment_id: &'a mut IdText,
    ) {
        let (millis, mut state) = self.lock_at(now);
        if let Some(segment) = self.find(&mut state, view.handle) {
            let span = segment.start(millis, view.handle.span, opening, self.settings.max_spans);
            (view.owns, view.handle.span) = (span.is_some(), span.unwrap_or(view.handle.span));
            return;
        }
        let id = (state.last_id + 1).max(millis * IDS_PER_MILLI);
        state.last_id = id;
        *segment_id = self.id_start;
        segment_id.push_str(itoa::Buffer::new().format(id));
        let (segment_id, is_root) = (segment_id.as_str(), view.trace_id.is_empty());
        if is_root {
            (view.trace_id, view.sampled) = (segment_id, self.samples(id));
        }
        let mut handle = Handle::default();
        if let Some(place) = view.sampled.then(|| state.take_place()).flatten() {
            let segment = &mut state.open[place as usize];
            segment.open(id, [view.trace_id, segment_id], view.skip_analysis, millis, opening);
            match caller {
                Some(caller) => segment.first.refer(caller, view.sw6, false),
                None if is_root => {}
                None => self.refer(&mut segment.first, view),
            }
            handle = Handle { tracer: self.settings.seed as u32, place, segment: id, span: 0 };
        }
        (view.segment_id, view.endpoint, view.sw8) = (segment_id, opening.name, "");
        (view.handle, view.owns) = (handle, !handle.is_none());
        view.entered = opening.kind == Kind::Entry;
    }

    #[cold]
    fn refer(&self, span: &mut Span, parent: &View<'_>) {
        let local = !parent.segment_id.is_empty();
        let [sw8, sw6] = match local.then(|| parent.headers(Some(self))) {
            Some([sw8, sw6, ..]) => [sw8, sw6],
            None => [parent.sw8, parent.sw6].map(Into::into),
        };
        match Reader::new(1).read(&sw8) {
            Some(caller) => span.refer(&caller, &sw6, local),
            None => span.refer_by_sw6(&sw6, local),
        }
    }

    #[inline]
    fn samples(&self, id: i64) -> bool {
        let chance = foldhash::quality::FixedState::with_seed(self.settings.seed).hash_one(id);
        ((chance >> 11) as f64) < self.settings.sample_rate * (1u64 << 53) as f64
    }

    #[inline]
    fn find<'a>(&self, state: &'a mut State, handle: Handle) -> Option<&'a mut Segment> {
        let is_ours = !handle.is_none() && handle.tracer == self.settings.seed as u32;
        state
            .open
            .get_mut(handle.place as usize)
            .filter(|segment| is_ours && segment.id == handle.segment)
    }

    fn change(&self, state: &mut State, span: Handle, change: impl FnOnce(&mut Span)) {
        if let Some(span) = self.find(state, span).and_then(|segment| segment.span(span.span)) {
            change(span);
        }
    }

    /// Adds a tag.
    pub fn tag(&self, span: Handle, key: &str, value: &str) {
        self.change(&mut self.lock(), span, |span| span.tag(key, value));
    }

    /// Adds a log entry.
    pub fn log(&self, now: Instant, span: Handle, fields: &[(&str, &str)]) {
        let (millis, mut state) = self.lock_at(now);
        self.change(&mut state, span, |span| span.log(millis, fields.iter().copied()));
    }

    /// Marks a span as failed, and logs why.
    pub fn fail(&self, now: Instant, span: Handle, kind: &str, message: &str) {
        let (millis, mut state) = self.lock_at(now);
        self.change(&mut state, span, |span| span.fail(millis, kind, message));
    }

    /// Ends a span. Doing so again changes nothing.
    #[inline]
    pub fn end(&self, now: Instant, span: Handle) {
        let (millis, mut state) = self.lock_at(now);
        if self.find(&mut state, span).is_some_and(|segment| segment.end(millis, span.span)) {
            self.queue(&mut state, span.place);
        }
    }

    #[inline]
    fn queue(&self, state: &mut State, place: u32) {
        let limit = self.settings.max_queued_segments;
        let fits = state.finished_count < limit && state.finished.len() < MAX_QUEUED_BYTES;
        let origin = self.service.get().map(|service| Cow::Borrowed(&*service.in_segment));
        let origin = origin.unwrap_or_else(|| segment::origin("unknown", self.instance()).into());
        state.open[place as usize].close(&origin, fits.then_some(&mut state.finished));
        state.free.push(place);
        state.finished_count += usize::from(fits);
        state.dropped += u64::from(!fits);
        // A request to a collector has a cost of its own, so there are as few as the limit allows.
        if fits && state.finished_count == limit.div_ceil(2) {
            (self.settings.wake)();
        }
    }

    /// The finished segments, oldest first, each a `SegmentObject` in a gRPC frame. The next ones go
    /// to `spare`, which is empty.
    pub fn take(&self, spare: Vec<u8>) -> Vec<u8> {
        let mut state = self.lock();
        state.finished_count = 0;
        std::mem::replace(&mut state.finished, spare)
    }

    /// Finishes the segments that have been open for too long.
    pub fn expire(&self, now: Instant) {
        let (millis, mut state) = self.lock_at(now);
        for place in 0..state.open.len() {
            let segment = &mut state.open[place];
            if segment.id != 0 && segment.id / IDS_PER_MILLI + MAX_AGE <= millis {
                segment.end_all(millis);
                self.queue(&mut state, place as u32);
            }
        }
    }

    /// Adds to the count of segments that were lost, and returns it.
    pub fn count_dropped(&self, more: usize) -> u64 {
        let mut state = self.lock();
        state.dropped += more as u64;
        state.dropped
    }

    /// Leaves a line for a channel to log, in its language's way.
    pub fn note(&self, line: String) {
        self.lock().notes.push(line);
        self.has_notes.store(true, Relaxed);
    }

    /// The lines that have not been logged.
    #[inline]
    pub fn take_notes(&self) -> Vec<String> {
        match self.has_notes.load(Relaxed) && self.has_notes.swap(false, Relaxed) {
            true => std::mem::take(&mut self.lock().notes),
            false => Vec::new(),
        }
    }

    /// The milliseconds since 1970, and the state.
    #[inline(always)]
    fn lock_at(&self, now: Instant) -> (i64, MutexGuard<'_, State>) {
        let mut state = self.lock();
        (state.clock.millis(now), state)
    }

    #[inline]
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    #[inline]
    fn take_place(&mut self) -> Option<u32> {
        if self.free.is_empty() && self.open.len() < MAX_OPEN {
            self.free.push(self.open.len() as u32);
            self.open.push(Segment::default());
        }
        self.dropped += u64::from(self.free.is_empty());
        self.free.pop()
    }
}
