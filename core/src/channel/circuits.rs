//! Circuit breaking: while most calls in a failure domain fail, the others are refused at once.

use std::time::{Duration, Instant};

use super::balance::Verdict;
use super::{Channel, Level};
use crate::{Error, ErrorCode, Map, Name, Response, TransportHeaders};

/// Calls are counted afresh after this.
const WINDOW: Duration = Duration::from_secs(10);
/// Callers and servers choose the names, so a service has this many circuits at most,
const MAX_CIRCUITS: usize = 256;
/// and this many endpoints have a learnt domain.
const MAX_KEPT: usize = 4096;

#[derive(Debug)]
struct Circuit {
    since: Instant,
    calls: usize,
    failures: usize,
    /// While it is open: when the next call may try.
    next_trial: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Circuits {
    /// By service and domain.
    all: Map<Name, Map<Name, Circuit>>,
    /// The domain that each service and endpoint named in its last response.
    learnt: Map<(Name, Name), Name>,
    next_sweep: Option<Instant>,
}

impl Circuits {
    pub fn new(seed: u64) -> Self {
        Self { all: crate::map(seed), learnt: crate::map(seed), next_sweep: None }
    }
}

/// A call's service and failure domain.
#[derive(Debug)]
pub(super) struct Domain {
    key: (Name, Name),
    /// The circuit is open, and this call finds out whether it may close.
    trial: bool,
}

impl Channel {
    /// The failure domain of a new call. Fails if its circuit is open.
    #[inline]
    pub(super) fn enter_domain(
        &mut self,
        now: Instant,
        service: &Name,
        endpoint: &Name,
        transport: &TransportHeaders,
    ) -> Result<Option<Box<Domain>>, Error> {
        let Circuits { all, learnt, .. } = &mut self.circuits;
        let domain = match transport.get("fd") {
            None if learnt.is_empty() => None,
            None => learnt.get(&(service.clone(), endpoint.clone())).cloned(),
            Some(named) => Some(named.into()),
        };
        let Some(key) = domain.map(|domain| (service.clone(), domain)) else { return Ok(None) };
        let next_trial =
            all.get_mut(service).and_then(|circuits| circuits.get_mut(&key.1)?.next_trial.as_mut());
        let trial = next_trial.is_some();
        match next_trial {
            Some(due) if now < *due => {
                let why = format_args!(
                    "the circuit of {service} for the failure domain {:?} is open",
                    key.1
                );
                return Err(ErrorCode::Unhealthy.with(why));
            }
            Some(due) => *due = now + self.config.circuit_cooldown,
            None => {}
        }
        Ok(Some(Box::new(Domain { key, trial })))
    }

    /// An error frame has no headers, so the domain of an endpoint is taken from its responses.
    #[inline]
    pub(super) fn learn_domain(&mut self, service: &Name, endpoint: &Name, response: &Response) {
        if let Some(domain) = response.transport.get("fd").filter(|_| endpoint.len() <= 255) {
            let (learnt, key) = (&mut self.circuits.learnt, (service.clone(), endpoint.clone()));
            if learnt.len() < MAX_KEPT || learnt.contains_key(&key) {
                learnt.insert(key, domain.into());
            }
        }
    }

    pub(super) fn leave_domain(&mut self, now: Instant, domain: Domain, verdict: Option<Verdict>) {
        let Some(failed) = verdict.map(|verdict| verdict == Verdict::Failed) else { return };
        let (Domain { key, trial }, seed) = (domain, self.config.seed);
        let Circuits { all, next_sweep, .. } = &mut self.circuits;
        if next_sweep.is_none_or(|due| due <= now) {
            all.retain(|_, circuits| {
                circuits.retain(|_, circuit| {
                    now < circuit.next_trial.unwrap_or(circuit.since) + WINDOW
                });
                !circuits.is_empty()
            });
            *next_sweep = Some(now + WINDOW);
        }
        let all = all.entry(key.0.clone()).or_insert_with(|| crate::map(seed));
        if key.1.len() > 255 || (all.len() >= MAX_CIRCUITS && !all.contains_key(&key.1)) {
            return;
        }
        let fresh = || Circuit { since: now, calls: 0, failures: 0, next_trial: None };
        let circuit = all.entry(key.1.clone()).or_insert_with(fresh);
        match circuit.next_trial {
            Some(_) if failed || !trial => return,
            None if now < circuit.since + WINDOW => {}
            _ => *circuit = fresh(),
        }
        circuit.calls += 1;
        circuit.failures += usize::from(failed);
        let Circuit { calls, failures, .. } = *circuit;
        if calls >= self.config.circuit_min_calls && 2 * failures >= calls {
            circuit.next_trial = Some(now + self.config.circuit_cooldown);
            let (service, domain) = key;
            self.log(Level::Warn, format_args!("the circuit of {service} for the failure domain {domain:?} opens: {failures} of {calls} calls failed"));
        }
    }
}
