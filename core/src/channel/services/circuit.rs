//! Circuit breakers, one for each service and failure domain. While most calls in a domain fail,
//! further ones are refused at once.

use std::time::{Duration, Instant};

use super::Verdict;
use crate::channel::context::Context;
use crate::channel::event::Level;
use crate::channel::routing;
use crate::{Config, Error, ErrorCode, Map, Name, Response};

/// A closed circuit starts its counts afresh after this time.
const WINDOW: Duration = Duration::from_secs(10);
/// Callers and servers choose the names, so these three bound what is kept.
const MAX_CIRCUITS_PER_SERVICE: usize = 256;
const MAX_LEARNT_DOMAINS: usize = 4096;
const MAX_NAME_LEN: usize = 255;

/// ```text
/// Closed ──half of the calls fail──▶ Open ──a trial call succeeds──▶ Closed
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Circuit {
    Closed {
        since: Instant,
        calls: usize,
        failures: usize,
    },
    /// One trial call is let through for each `circuit_cooldown`.
    Open {
        next_trial: Instant,
    },
}

#[derive(Debug, PartialEq, Eq)]
enum Admission {
    Normal,
    Trial,
    Refused,
}

impl Circuit {
    fn closed(now: Instant) -> Self {
        Self::Closed { since: now, calls: 0, failures: 0 }
    }

    fn admit(&mut self, config: &Config, now: Instant) -> Admission {
        match self {
            Self::Closed { .. } => Admission::Normal,
            Self::Open { next_trial } if now < *next_trial => Admission::Refused,
            Self::Open { next_trial } => {
                *next_trial = now + config.circuit_cooldown;
                Admission::Trial
            }
        }
    }

    /// Counts a call. If that opens the circuit, returns how many failed, and of how many.
    fn record(
        &mut self,
        config: &Config,
        now: Instant,
        failed: bool,
        trial: bool,
    ) -> Option<[usize; 2]> {
        let (since, calls, failures) = match *self {
            Self::Open { .. } if failed || !trial => return None,
            Self::Closed { since, calls, failures } if now < since + WINDOW => {
                (since, calls, failures)
            }
            _ => (now, 0, 0),
        };
        let (calls, failures) = (calls + 1, failures + usize::from(failed));
        let opens = calls >= config.circuit_min_calls && 2 * failures >= calls;
        *self = match opens {
            true => Self::Open { next_trial: now + config.circuit_cooldown },
            false => Self::Closed { since, calls, failures },
        };
        opens.then_some([failures, calls])
    }

    fn is_stale(&self, now: Instant) -> bool {
        let (Self::Closed { since: time, .. } | Self::Open { next_trial: time }) = *self;
        time + WINDOW <= now
    }
}

/// A running call's place in a circuit.
#[derive(Debug)]
pub struct CircuitPermit {
    service: Name,
    domain: Name,
    /// The circuit is open, and this call finds out whether it may close.
    trial: bool,
}

#[derive(Debug)]
pub struct Circuits {
    /// By service, then by domain.
    circuits: Map<Name, Map<Name, Circuit>>,
    /// The domain that each service and endpoint named in its last response.
    learnt_domains: Map<(Name, Name), Name>,
    next_sweep: Option<Instant>,
}

impl Circuits {
    pub fn new(seed: u64) -> Self {
        Self { circuits: crate::map(seed), learnt_domains: crate::map(seed), next_sweep: None }
    }

    /// Lets a call into its failure domain, if it has one. Fails if that domain's circuit is open.
    #[inline]
    pub fn admit(
        &mut self,
        config: &Config,
        now: Instant,
        (service, endpoint): (&Name, &Name),
        named_domain: Option<&Name>,
    ) -> Result<Option<Box<CircuitPermit>>, Error> {
        let domain = match named_domain {
            None if self.learnt_domains.is_empty() => None,
            None => self.learnt_domains.get(&(service.clone(), endpoint.clone())),
            named => named,
        };
        let Some(domain) = domain else { return Ok(None) };
        let circuit = self.circuits.get_mut(service).and_then(|circuits| circuits.get_mut(domain));
        let admission = circuit.map_or(Admission::Normal, |circuit| circuit.admit(config, now));
        if admission == Admission::Refused {
            let why =
                format_args!("the circuit of {service} for the failure domain {domain:?} is open");
            return Err(ErrorCode::Unhealthy.with(why));
        }
        let (service, domain, trial) =
            (service.clone(), domain.clone(), admission == Admission::Trial);
        Ok(Some(Box::new(CircuitPermit { service, domain, trial })))
    }

    /// An error frame has no headers, so the domain of an endpoint is taken from its responses.
    #[inline]
    pub fn learn_domain(&mut self, service: &Name, endpoint: &Name, response: &Response) {
        let domain = routing::failure_domain(&response.transport);
        if let Some(domain) = domain.filter(|_| endpoint.len() <= MAX_NAME_LEN) {
            let (learnt, key) = (&mut self.learnt_domains, (service.clone(), endpoint.clone()));
            if learnt.len() < MAX_LEARNT_DOMAINS || learnt.contains_key(&key) {
                learnt.insert(key, domain.into());
            }
        }
    }

    /// Counts the outcome of a call.
    pub fn record(
        &mut self,
        cx: &mut Context,
        now: Instant,
        permit: &CircuitPermit,
        verdict: Verdict,
    ) {
        self.sweep(now);
        let CircuitPermit { service, domain, trial } = permit;
        let circuits =
            self.circuits.entry(service.clone()).or_insert_with(|| crate::map(cx.config.seed));
        let is_full = circuits.len() >= MAX_CIRCUITS_PER_SERVICE && !circuits.contains_key(domain);
        if is_full || domain.len() > MAX_NAME_LEN {
            return;
        }
        let circuit = circuits.entry(domain.clone()).or_insert(Circuit::closed(now));
        if let Some([failures, calls]) =
            circuit.record(&cx.config, now, verdict == Verdict::Failed, *trial)
        {
            let circuit =
                format_args!("the circuit of {service} for the failure domain {domain:?}");
            cx.log(
                Level::Warn,
                format_args!("{circuit} opens: {failures} of {calls} calls failed"),
            );
        }
    }

    /// Forgets the circuits that have had no call for a while.
    fn sweep(&mut self, now: Instant) {
        if self.next_sweep.is_none_or(|due| due <= now) {
            self.circuits.retain(|_, circuits| {
                circuits.retain(|_, circuit| !circuit.is_stale(now));
                !circuits.is_empty()
            });
            self.next_sweep = Some(now + WINDOW);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Admission::*;
    use super::*;

    #[test]
    fn a_circuit_opens_on_failures_and_closes_on_a_good_trial() {
        let mut config = Config::new("a");
        config.circuit_min_calls = 4;
        // Each `x` is a call that fails, each `.` one that succeeds, and each `_` five seconds, which
        // is the cooldown and half of the window. Then comes the call whose admission is given.
        for (history, admission) in [
            ("xxx", Normal),
            ("xxxx", Refused),
            ("..xx", Refused),
            ("...xx", Normal),
            ("xxx_x", Refused),
            ("xxx__x", Normal),
            ("xxxx_", Trial),
            ("xxxx_x", Refused),
            ("xxxx_x_", Trial),
            ("xxxx_.", Normal),
            ("xxxx_.xx", Normal),
        ] {
            let mut now = Instant::now();
            let mut circuit = Circuit::closed(now);
            for step in history.chars() {
                if step == '_' {
                    now += Duration::from_secs(5);
                } else {
                    let trial = circuit.admit(&config, now) == Trial;
                    circuit.record(&config, now, step == 'x', trial);
                }
            }
            assert_eq!(circuit.admit(&config, now), admission, "{history}");
        }
    }

    #[test]
    fn a_call_from_before_the_circuit_opened_does_not_close_it() {
        let (config, now) = (Config::new("a"), Instant::now());
        let mut circuit = Circuit::Open { next_trial: now + WINDOW };
        circuit.record(&config, now, false, false);
        assert_eq!(circuit.admit(&config, now), Refused);
    }
}
