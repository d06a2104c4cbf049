//! Backup (hedged) requests: a call that is slow goes to a second peer too, and the first answer
//! counts. The backup is a call of its own, whose outcome goes to its primary.

use std::mem;
use std::time::Instant;

use super::Client;
use super::call::{Body, Outbound, Owner, Plan, State};
use crate::channel::conn::Capabilities;
use crate::channel::deps::Deps;
use crate::channel::routing;
use crate::channel::services::Verdict;
use crate::channel::timers::{Deadline, Timer, Timers};
use crate::{CallId, Config, Error, Name, RequestHead, Response};

/// Where a primary call's backup request stands.
#[derive(Debug, Default)]
pub(super) enum Backup {
    #[default]
    None,
    Scheduled {
        peer: Name,
        timer: Deadline,
    },
    Running(CallId),
}

impl Backup {
    pub fn scheduled_peer(&self) -> Option<&Name> {
        match self {
            Self::Scheduled { peer, .. } => Some(peer),
            _ => None,
        }
    }

    /// Returns the peer that the backup of `primary` was to go to, if it had not been sent.
    #[inline]
    pub fn cancel_schedule(&mut self, timers: &mut Timers, primary: CallId) -> Option<Name> {
        let Self::Scheduled { peer, timer } = self else { return None };
        timers.clear(timer, Timer::Backup(primary));
        let peer = mem::take(peer);
        *self = Self::None;
        Some(peer)
    }

    #[inline]
    pub fn take_running(&mut self) -> Option<CallId> {
        let Self::Running(id) = *self else { return None };
        *self = Self::None;
        Some(id)
    }
}

/// Has `peer` send a claim to `other` when it takes the request on, if both know claims.
pub(super) fn request_claim(config: &Config, head: &mut RequestHead, peer: &str, other: &str) {
    if Capabilities::of_peer(peer).claims && Capabilities::of_peer(other).claims {
        let address = other.split('?').next().unwrap_or_default();
        routing::request_claim(&mut head.transport, config.claim_at_start, address);
    }
}

impl Client {
    /// Runs when `backup_delay` has passed.
    pub fn send_backup(&mut self, deps: &mut Deps, now: Instant, primary: CallId) {
        let id = self.calls.next_id();
        let Some(call) = self.calls.get_mut(primary) else { return };
        let Deps { cx, services, .. } = deps;
        let first_peer = call.attempt().and_then(|attempt| attempt.balanced_peer.clone());
        let is_whole = !call.lacks_frames();
        let Some(plan) = call.plan.as_deref_mut() else { return };
        let (Some(peer), Some(first_peer), Some(request), Some(group)) = (
            plan.backup.cancel_schedule(&mut cx.timers, primary),
            first_peer,
            &plan.request,
            services.discovery.group_mut(&plan.group),
        ) else {
            return;
        };
        if !(is_whole
            && now < plan.deadline
            && group.retry_budget.try_spend(now, cx.config.retry_budget_percent)
            && group.balancer.begin_call(&peer))
        {
            return;
        }
        let mut request = request.clone();
        request_claim(&cx.config, &mut request.head, &peer, &first_peer);
        plan.backup = Backup::Running(id);
        plan.tried.push(peer.clone());
        cx.stats.count_backup(call.meter);

        let backup = Outbound {
            deadline: cx.timers.start(Timer::Call(id), plan.deadline),
            plan: Some(Box::new(Plan::single(
                plan.group.clone(),
                plan.parent_span.clone(),
                plan.deadline,
            ))),
            body: match &call.body {
                Body::Relayed(frames) => Body::Relayed(frames.clone()),
                _ => Body::Whole,
            },
            ..Outbound::new(id, call.kind.clone(), Owner::Primary(primary), call.meter)
        };
        let backup = self.calls.insert_with(|| backup);
        if let Err(refusal) = backup.send_to_balanced_peer(deps, now, peer, &mut request) {
            self.end(deps, now, id, Err(refusal));
        }
    }

    pub fn on_backup_ended(
        &mut self,
        deps: &mut Deps,
        now: Instant,
        primary: CallId,
        outcome: Result<Response, Error>,
    ) {
        let Some(call) = self.calls.get_mut(primary) else { return };
        call.plan.iter_mut().for_each(|plan| plan.backup = Backup::None);
        match outcome {
            Ok(response) => {
                call.withdraw_attempt(deps, now, Some(Verdict::Failed));
                self.end(deps, now, primary, Ok(response));
            }
            Err(error) => self.after_failure(deps, now, primary, error, false),
        }
    }

    /// Cancels and forgets a backup request that its primary needs no more.
    pub(super) fn withdraw_backup(&mut self, deps: &mut Deps, now: Instant, id: CallId) {
        let Some(backup) = self.calls.get_mut(id) else { return };
        backup.withdraw_attempt(deps, now, None);
        deps.cx.timers.clear(&mut backup.deadline, Timer::Call(id));
        deps.cx.queued_calls.stop_waiting(&mut backup.waiting);
        self.calls.remove(id);
    }

    /// The response to the call `id`, a primary or a backup, is being handed on. No other attempt
    /// can count from now on.
    pub(super) fn commit_to(&mut self, deps: &mut Deps, now: Instant, id: CallId) {
        let primary = match self.calls.get(id).map(|call| &call.owner) {
            Some(Owner::Primary(primary)) => *primary,
            _ => id,
        };
        let Some(call) = self.calls.get_mut(primary) else { return };
        let Some(plan) = call.plan.as_deref_mut() else { return };
        plan.request = None;
        deps.cx.timers.reset(&mut call.deadline, Timer::Call(primary), Some(plan.deadline));
        if primary != id {
            call.withdraw_attempt(deps, now, Some(Verdict::Failed));
            call.state = State::AwaitingBackup;
        } else if let Some(backup) = plan.backup.take_running() {
            self.withdraw_backup(deps, now, backup);
        }
    }
}

impl Outbound {
    /// Cancels an attempt that has lost the race. That is no error in its span.
    fn withdraw_attempt(&mut self, deps: &mut Deps, now: Instant, verdict: Option<Verdict>) {
        self.send_cancel(deps, now, "another peer has answered");
        self.end_attempt(deps, now, None, verdict);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::client::retry::RetryPolicy;
    use crate::channel::routing::RoutingHeaders;

    #[test]
    fn only_a_unary_call_that_asks_for_it_gets_a_backup() {
        for (speculative, streaming, oneway, expected) in [
            ("2", false, false, true),
            ("1", false, false, false),
            ("3", false, false, false),
            ("2", true, false, false),
            ("2", false, true, false),
        ] {
            let head = RequestHead { streaming, oneway, ..RequestHead::default() };
            let policy = RetryPolicy::new(&RoutingHeaders::of(&[("se", speculative)]), &head, 0);
            assert_eq!(policy.wants_backup(), expected, "se={speculative}, {head:?}");
        }
    }

    #[test]
    fn a_claim_is_requested_only_between_peers_that_know_claims() {
        for (peer, other, at_start, header) in [
            ("a:1", "b:1", false, Some(("caf", "b:1"))),
            ("a:1", "b:1?tls=b", true, Some(("cas", "b:1"))),
            ("ttheader://a:1", "b:1", false, None),
            ("a:1", "framed://b:1", false, None),
        ] {
            let (mut config, mut head) = (Config::new("a"), RequestHead::default());
            config.claim_at_start = at_start;
            request_claim(&config, &mut head, peer, other);
            assert_eq!(
                Vec::from_iter(head.transport.iter()),
                Vec::from_iter(header),
                "{peer} {other}"
            );
        }
    }

    #[test]
    fn cancelling_the_schedule_leaves_a_running_backup_alone() {
        let (mut timers, primary) = (Timers::default(), CallId(1));
        let timer = timers.start(Timer::Backup(primary), Instant::now());
        for (mut backup, peer, running) in [
            (Backup::Scheduled { peer: "a:1".into(), timer }, Some("a:1"), None),
            (Backup::Running(CallId(2)), None, Some(CallId(2))),
            (Backup::None, None, None),
        ] {
            assert_eq!(backup.cancel_schedule(&mut timers, primary).as_deref(), peer);
            assert_eq!((backup.take_running(), timers.len()), (running, 0));
        }
    }
}
