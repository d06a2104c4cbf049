//! What a channel asks of its routers: to be called, and where others are.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::balance::Wish;
use super::outbound::Owner;
use super::{Channel, Level, Timer};
use crate::hyperbahn::{self, ADVERTISE, DISCOVER, SERVICE, UNADVERTISE};
use crate::{Args, Call, CallId, Error, ErrorCode, Name, Scheme};

/// Routers that are told. More than this share a registry, or pass advertisements on.
const MAX_ROUTERS: usize = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const RENEWAL_TIMEOUT: Duration = Duration::from_secs(5);
/// A router that does not answer delays a drain by no more.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Adverts {
    services: BTreeSet<Name>,
    /// Those told in the last round.
    routers: Vec<Name>,
    timer: Option<Instant>,
    /// The time to the next round, if this one or the last has failed.
    pause: Option<Duration>,
    failed: bool,
}

fn advertisement<'a>(
    endpoint: &str,
    services: impl IntoIterator<Item = &'a Name>,
    timeout: Option<Duration>,
) -> Call {
    let body = hyperbahn::write_advertisement(services.into_iter().map(Name::as_str)).into();
    let args = Args { body, ..Args::default() };
    let mut call = Call {
        service: SERVICE.into(),
        endpoint: endpoint.into(),
        scheme: Scheme::JSON,
        args,
        timeout,
        ..Call::default()
    };
    call.transport.set("re", "c");
    call
}

impl Channel {
    /// Has routers send the calls to `service`, by default the channel's own, to this listener, and
    /// renews that until the channel closes. The returned call ends with a router's answer.
    ///
    /// `routers` become the peers of the service `hyperbahn`, and the channel's if it has none.
    pub fn advertise(
        &mut self,
        now: Instant,
        service: Option<&str>,
        routers: &[Name],
        timeout: Option<Duration>,
    ) -> Result<CallId, Error> {
        let service = service.map_or(self.config.name.clone(), Name::from);
        hyperbahn::check_service(&service)?;
        self.time_for(now, timeout, &Default::default())?;
        if self.listening.is_none() {
            return Err(ErrorCode::BadRequest.with("a channel must listen before it advertises"));
        } else if !routers.is_empty() {
            self.set_peers(now, Some(SERVICE), routers)?;
            if !self.groups.contains_key("") {
                self.set_peers(now, None, routers)?;
            }
        }
        self.forget_unnamed_links();
        let call = self.call(now, advertisement(ADVERTISE, [&service], timeout))?;
        self.adverts.services.insert(service);
        self.renew_adverts(now);
        Ok(call)
    }

    /// Undoes [`Self::advertise`].
    pub fn unadvertise(
        &mut self,
        now: Instant,
        service: Option<&str>,
        timeout: Option<Duration>,
    ) -> Result<CallId, Error> {
        let service = service.map_or(self.config.name.clone(), Name::from);
        let call = advertisement(UNADVERTISE, [&service], timeout);
        let id = self.call(now, call.clone())?;
        self.tell_routers(now, &Call { timeout: Some(RENEWAL_TIMEOUT), ..call }, || Owner::Nobody);
        if self.adverts.services.remove(&service) && self.adverts.services.is_empty() {
            self.withdraw_adverts(now);
        }
        Ok(id)
    }

    /// Asks a router where `service` runs. The response's body is a JSON array of `host:port`.
    pub fn discover(
        &mut self,
        now: Instant,
        service: &str,
        timeout: Option<Duration>,
    ) -> Result<CallId, Error> {
        let args = Args { body: hyperbahn::write_query(service)?.into(), ..Args::default() };
        let call = Call { scheme: Scheme::THRIFT, args, ..advertisement(DISCOVER, [], timeout) };
        self.call_for(now, call, Owner::Discovery)
    }

    pub(super) fn renew_adverts(&mut self, now: Instant) {
        let due = now + self.config.advertise_interval.mul_f64(0.8 + self.jitter(now) / 5.0);
        self.timers.reset(&mut self.adverts.timer, Some(due), Timer::Advertise);
        if !std::mem::take(&mut self.adverts.failed) {
            self.adverts.pause = None;
        }
        // The same ones each time, and others for each channel.
        let (key, mut routers) = (self.config.seed.to_string(), Vec::new());
        let group = self.groups.get(&self.group_for(SERVICE));
        while routers.len() < MAX_ROUTERS
            && let Some((router, _)) = group.and_then(|group| {
                group.balancer.choose(Wish {
                    shard_key: Some(&key),
                    tried: &routers,
                    thrift: false,
                })
            })
        {
            routers.push(router.clone());
        }
        self.adverts.routers = routers;
        if self.adverts.routers.is_empty() {
            self.renew_sooner(now);
        }
        let call = advertisement(ADVERTISE, &self.adverts.services, Some(RENEWAL_TIMEOUT));
        self.tell_routers(now, &call, || Owner::Renewal);
    }

    fn tell_routers(&mut self, now: Instant, call: &Call, owner: fn() -> Owner) {
        for router in self.adverts.routers.clone() {
            _ = self.call_for(now, Call { peer: Some(router), ..call.clone() }, owner());
        }
    }

    pub(super) fn on_renewal_failed(&mut self, now: Instant, why: &Error) {
        if self.adverts.timer.is_some() {
            if self.adverts.pause.is_none() {
                self.log(Level::Warn, format_args!("cannot advertise, and will try again: {why}"));
            }
            self.renew_sooner(now);
        }
    }

    /// A router that has restarted knows nothing of us.
    pub(super) fn on_peer_lost(&mut self, now: Instant, peer: &Name) {
        if self.adverts.routers.contains(peer) {
            (self.adverts.pause, self.adverts.failed) = (None, false);
            self.renew_sooner(now);
        }
    }

    fn renew_sooner(&mut self, now: Instant) {
        let jitter = self.jitter(now);
        let Adverts { timer, pause, failed, .. } = &mut self.adverts;
        if !std::mem::replace(failed, true) {
            let next =
                pause.map_or(FIRST_PAUSE, |last| self.config.advertise_interval.min(2 * last));
            let due = now + pause.insert(next).mul_f64(0.5 + jitter / 2.0);
            self.timers.reset(timer, timer.map(|set| set.min(due)), Timer::Advertise);
        }
    }

    /// Tells the routers that no service is here any more.
    pub(super) fn withdraw_adverts(&mut self, now: Instant) {
        if !self.adverts.services.is_empty() {
            let call = advertisement(UNADVERTISE, &self.adverts.services, Some(FAREWELL_TIMEOUT));
            self.tell_routers(now, &call, || Owner::Nobody);
        }
        self.timers.reset(&mut self.adverts.timer, None, Timer::Advertise);
        self.adverts = Adverts::default();
    }
}
