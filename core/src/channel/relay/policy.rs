//! What a router's operator has set for each service, and the rate limiter that enforces it.

use std::time::{Duration, Instant};

use crate::{Error, ErrorCode, Map, Name};

const SECOND: Duration = Duration::from_secs(1);

/// How a router treats the calls to one service.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RelayPolicy {
    /// Calls a second. As many may come at once; further ones are busy.
    pub rate_limit: Option<u32>,
    /// The IDL service of the Thrift calls that name none, which TChannel peers need.
    pub idl_service: Option<Name>,
}

/// The generic cell rate algorithm, with a burst of one second's calls.
#[derive(Debug, Default)]
struct RateLimiter {
    /// The calls so far have used up the rate until this time.
    used_until: Option<Instant>,
}

impl RateLimiter {
    /// Counts a call if the `rate` allows it, and returns whether it does.
    fn try_acquire(&mut self, now: Instant, rate: u32) -> bool {
        let start = self.used_until.map_or(now, |used| used.max(now));
        let until = SECOND
            .checked_div(rate)
            .map(|share| start + share)
            .filter(|until| *until <= now + SECOND);
        self.used_until = until.or(self.used_until);
        until.is_some()
    }
}

#[derive(Debug)]
pub struct Policies {
    services: Map<Name, (RelayPolicy, RateLimiter)>,
    /// Where the Thrift calls go that name no service.
    pub default_service: Option<Name>,
}

impl Policies {
    pub(super) fn new(seed: u64) -> Self {
        Self { services: crate::map(seed), default_service: None }
    }

    /// Replaces a service's policy. What its calls have used of the rate still counts.
    pub fn set(&mut self, service: &str, policy: RelayPolicy) {
        if policy == RelayPolicy::default() {
            self.services.remove(service);
        } else {
            self.services.entry(service.into()).or_default().0 = policy;
        }
    }

    pub(super) fn idl_service(&self, service: &Name) -> Option<&Name> {
        self.services.get(service)?.0.idl_service.as_ref()
    }

    /// Counts a call against its service's rate limit.
    #[inline]
    pub(super) fn admit(&mut self, now: Instant, service: &Name) -> Result<(), Error> {
        if let Some((RelayPolicy { rate_limit: Some(rate), .. }, limiter)) =
            self.services.get_mut(service)
            && !limiter.try_acquire(now, *rate)
        {
            let why = format_args!("calls to {service} exceed its rate_limit ({rate} a second)");
            return Err(ErrorCode::Busy.with(why));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_gets_one_second_of_the_rate_and_then_what_time_brings() {
        // The rate, the pause between two bursts, and how many calls of each get through.
        for (rate, pause, admitted) in
            [(10, 0, [10, 0]), (10, 300, [10, 3]), (10, 5000, [10, 10]), (0, 5000, [0, 0])]
        {
            let (mut limiter, start) = (RateLimiter::default(), Instant::now());
            let burst = |now| (0..100).filter(|_| limiter.try_acquire(now, rate)).count();
            assert_eq!(
                [start, start + Duration::from_millis(pause)].map(burst),
                admitted,
                "{rate}, {pause}"
            );
        }
    }
}
