//! The channel's advertisements to Hyperbahn routers: which services it offers, which routers have
//! been told, and when to tell them again. The client makes the calls.

use std::collections::BTreeSet;
use std::mem;
use std::time::{Duration, Instant};

use super::{Discovery, PeerFilter};
use crate::channel::context::Context;
use crate::channel::event::Level;
use crate::channel::timers::{Deadline, Timer};
use crate::{Error, Name, hyperbahn};

/// The most routers that are told. A larger fleet of them shares a registry, or passes
/// advertisements on.
const MAX_ROUTERS: usize = 8;
/// After a failed round, the pause doubles from this up to `advertise_interval`.
const FIRST_RETRY: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub struct Advertiser {
    services: BTreeSet<Name>,
    /// The routers of the last round.
    routers: Vec<Name>,
    next_round: Deadline,
    /// The pause before the next round, if this round or the last has failed.
    backoff: Option<Duration>,
    round_failed: bool,
}

impl Advertiser {
    pub fn services(&self) -> &BTreeSet<Name> {
        &self.services
    }

    pub fn routers(&self) -> &[Name] {
        &self.routers
    }

    pub fn add_service(&mut self, service: Name) {
        self.services.insert(service);
    }

    pub fn remove_service(&mut self, cx: &mut Context, service: &Name) {
        if self.services.remove(service) && self.services.is_empty() {
            self.stop(cx);
        }
    }

    pub fn stop(&mut self, cx: &mut Context) {
        cx.timers.clear(&mut self.next_round, Timer::Advertise);
        *self = Self::default();
    }

    /// Chooses the routers of a new round, and sets the time of the next.
    pub fn start_round(&mut self, cx: &mut Context, now: Instant, discovery: &Discovery) {
        let due = now + cx.config.advertise_interval.mul_f64(0.8 + cx.jitter(now) / 5.0);
        cx.timers.reset(&mut self.next_round, Timer::Advertise, Some(due));
        if !mem::take(&mut self.round_failed) {
            self.backoff = None;
        }
        // With the seed as a shard key, a channel keeps to its routers, and channels spread over all.
        let key = cx.config.seed.to_string();
        let group = discovery.group(&discovery.group_name(&hyperbahn::SERVICE.into()));
        self.routers.clear();
        while self.routers.len() < MAX_ROUTERS {
            let filter =
                PeerFilter { shard_key: Some(&key), tried: &self.routers, is_thrift: false };
            match group.and_then(|group| group.balancer.choose(filter)) {
                Some((router, _)) => self.routers.push(router.clone()),
                None => break,
            }
        }
        if self.routers.is_empty() {
            self.retry_soon(cx, now);
        }
    }

    pub fn on_renewal_failed(&mut self, cx: &mut Context, now: Instant, why: &Error) {
        if self.next_round.due().is_some() {
            if self.backoff.is_none() {
                cx.log(Level::Warn, format_args!("cannot advertise, and will try again: {why}"));
            }
            self.retry_soon(cx, now);
        }
    }

    /// A router whose connection is lost may have restarted, and then knows nothing of us.
    pub fn on_connection_lost(&mut self, cx: &mut Context, now: Instant, peer: &Name) {
        if self.routers.contains(peer) {
            (self.backoff, self.round_failed) = (None, false);
            self.retry_soon(cx, now);
        }
    }

    fn retry_soon(&mut self, cx: &mut Context, now: Instant) {
        if !mem::replace(&mut self.round_failed, true) {
            let longest = cx.config.advertise_interval;
            let backoff = self.backoff.map_or(FIRST_RETRY, |last| longest.min(2 * last));
            let due = now + self.backoff.insert(backoff).mul_f64(0.5 + cx.jitter(now) / 2.0);
            let earlier = self.next_round.due().map(|set| set.min(due));
            cx.timers.reset(&mut self.next_round, Timer::Advertise, earlier);
        }
    }
}
