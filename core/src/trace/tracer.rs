//! The spans of one process, from their start until a reporter takes them.

use std::fmt;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use arrayvec::ArrayString;

use super::context::View;
use super::header::{self, MAX_ADDRESS, MAX_ENDPOINT, MAX_NAME, SW8};
use super::segment::{Reference, Segment, Span, as_sw8};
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
    /// The first two parts of every id.
    id_start: String,
    /// The service's name, and its field in `sw8` with the instance's.
    service: OnceLock<(String, String)>,
    instance_id: AtomicI32,
    /// The microseconds since 1970 of the settings' moment.
    origin: AtomicI64,
    has_notes: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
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
        let (id_start, origin) = (
            format!("{}.{}.", settings.seed >> 33, settings.seed & 0x7fff_ffff),
            settings.clock.1.into(),
        );
        let (service, instance_id, has_notes, state) = Default::default();
        Self { settings, id_start, service, instance_id, origin, has_notes, state }
    }

    /// Names the service, unless it has a name.
    pub fn offer_service(&self, name: &str) {
        let name = first(name, MAX_NAME);
        if self.service.set((name.into(), header::write_parent(name, self.instance()))).is_ok() {
            (self.settings.wake)();
        }
    }

    /// The service's name.
    pub fn service(&self) -> Option<&str> {
        self.service.get().map(|(name, _)| &**name)
    }

    pub(super) fn as_parent(&self) -> Option<&str> {
        self.service.get().map(|(_, fields)| &**fields)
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
        self.origin.store(micros - self.since_origin(now), Relaxed);
    }

    #[inline]
    fn since_origin(&self, now: Instant) -> i64 {
        let since = now.saturating_duration_since(self.settings.clock.0);
        since.as_secs() as i64 * 1_000_000 + i64::from(since.subsec_micros())
    }

    #[inline]
    fn millis(&self, now: Instant) -> i64 {
        (self.origin.load(Relaxed) + self.since_origin(now)) / 1000
    }

    /// Starts a span under `parent`. Without a tracer the result only stands in for `parent`.
    pub fn start(
        tracer: Option<&Self>,
        now: Instant,
        parent: &SpanContext,
        opening: Opening<'_>,
    ) -> SpanContext {
        Self::start_under(tracer, now, &parent.view(), None, opening, |view| view.encode())
    }

    /// `caller` has the fields of the parent's `sw8`, if they are at hand.
    #[inline]
    pub(super) fn start_under<T>(
        tracer: Option<&Self>,
        now: Instant,
        parent: &View<'_>,
        caller: Option<[&str; 8]>,
        opening: Opening<'_>,
        then: impl FnOnce(&View<'_>) -> T,
    ) -> T {
        let (name, peer) = (first(opening.name, MAX_ENDPOINT), cut(opening.peer, MAX_ADDRESS));
        let (mut view, is_root) =
            (View { owns: false, peer, ..*parent }, parent.trace_id.is_empty());
        let Some(tracer) = tracer.filter(|_| is_root || parent.sampled) else { return then(&view) };
        let (opening, millis, limit) =
            (Opening { name, peer, ..opening }, tracer.millis(now), tracer.settings.max_spans);

        let mut state = tracer.lock();
        if let Some(segment) = tracer.find(&mut state, parent.handle) {
            let span = segment.start(millis, parent.handle.span, &opening, limit);
            drop(state);
            (view.owns, view.handle.span) = (span.is_some(), span.unwrap_or(parent.handle.span));
            return then(&view);
        }
        let id = (state.last_id + 1).max(millis * IDS_PER_MILLI);
        state.last_id = id;
        let mut segment_id = ArrayString::<48>::new();
        segment_id.push_str(&tracer.id_start);
        segment_id.push_str(itoa::Buffer::new().format(id));
        (view.segment_id, view.endpoint, view.entered, view.sw8) =
            (&segment_id, name, opening.kind == Kind::Entry, "");
        if is_root {
            (view.trace_id, view.sampled) = (&segment_id, tracer.samples(id));
        }
        view.handle = Handle::default();
        if let Some(place) = view.sampled.then(|| state.take_place()).flatten() {
            let segment = &mut state.open[place as usize];
            segment.open(id, [view.trace_id, &segment_id], parent.skip_analysis);
            segment.start(millis, -1, &opening, 1);
            if let Some(span) = segment.span(0).filter(|_| !is_root) {
                match caller {
                    Some(fields) => span.refer(Reference { fields, sw6: parent.sw6, local: false }),
                    None => tracer.refer(span, parent),
                }
            }
            (view.owns, view.handle) =
                (true, Handle { tracer: tracer.settings.seed as u32, place, segment: id, span: 0 });
        }
        drop(state);
        then(&view)
    }

    fn refer(&self, span: &mut Span, parent: &View<'_>) {
        let local = !parent.segment_id.is_empty();
        let [sw8, sw6] = match local.then(|| parent.headers(Some(self))) {
            Some([sw8, sw6, ..]) => [sw8, sw6],
            None => [parent.sw8, parent.sw6].map(Into::into),
        };
        let fields = SW8.parse(&sw8).unwrap_or_else(|_| as_sw8(&sw6));
        span.refer(Reference { fields: fields.each_ref().map(String::as_str), sw6: &sw6, local });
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

    fn change(&self, span: Handle, change: impl FnOnce(&mut Span)) {
        if let Some(span) =
            self.find(&mut self.lock(), span).and_then(|segment| segment.span(span.span))
        {
            change(span);
        }
    }

    /// Adds a tag.
    pub fn tag(&self, span: Handle, key: &str, value: &str) {
        self.change(span, |span| span.tag(key, value));
    }

    /// Adds a log entry.
    pub fn log(&self, now: Instant, span: Handle, fields: &[(&str, &str)]) {
        self.change(span, |span| span.log(self.millis(now), fields.iter().copied()));
    }

    /// Marks a span as failed, and logs why.
    pub fn fail(&self, now: Instant, span: Handle, kind: &str, message: &str) {
        self.change(span, |span| span.fail(self.millis(now), kind, message));
    }

    /// Ends a span. Doing so again changes nothing.
    #[inline]
    pub fn end(&self, now: Instant, span: Handle) {
        let (millis, mut state) = (self.millis(now), self.lock());
        if self.find(&mut state, span).is_some_and(|segment| segment.end(millis, span.span)) {
            self.queue(&mut state, span.place);
        }
    }

    #[inline]
    fn queue(&self, state: &mut State, place: u32) {
        let limit = self.settings.max_queued_segments;
        let fits = state.finished_count < limit && state.finished.len() < MAX_QUEUED_BYTES;
        state.open[place as usize].close(
            self.service().unwrap_or("unknown"),
            self.instance(),
            fits.then_some(&mut state.finished),
        );
        state.free.push(place);
        state.finished_count += usize::from(fits);
        state.dropped += u64::from(!fits);
        if fits && state.finished_count == limit.div_ceil(4) {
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
        let (millis, mut state) = (self.millis(now), self.lock());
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
