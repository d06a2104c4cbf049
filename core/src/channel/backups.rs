//! Backup requests: a call that is slow goes to a second peer too, and the first answer counts.

use std::time::Instant;

use super::attempts::Plan;
use super::balance::Verdict;
use super::outbound::{Outbound, Owner};
use super::{Channel, Timer};
use crate::{CallId, Error, ErrorCode, Name, Peer, RequestHead, Response};

const BEATEN: &str = "another peer has answered";

impl Channel {
    /// Has `peer` tell `other` when it takes the request on. Only TChannel has claims.
    pub(super) fn ask_for_claim(&self, head: &mut RequestHead, peer: &Name, other: &Name) {
        if Peer::is_tchannel(peer) && Peer::is_tchannel(other) {
            let key = if self.config.claim_at_start { "cas" } else { "caf" };
            head.transport.set(key, other.split('?').next().unwrap_or_default());
        }
    }

    pub(super) fn send_backup(&mut self, now: Instant, first: CallId) {
        let id = CallId(self.next_id());
        let Some(call) = self.calls.get_mut(&first) else { return };
        let Some(plan) = call.plan.as_deref_mut() else { return };
        plan.backup_due = None;
        let (Some(spare), Some(mut request), Some(peer), Some(group)) = (
            plan.spare.take(),
            plan.request.clone(),
            call.member.clone(),
            self.groups.get_mut(&plan.group),
        ) else {
            return;
        };
        let whole = call.cargo.as_ref().is_none_or(|cargo| cargo.complete);
        if !(whole
            && now < plan.ends
            && group.budget.spend(now, self.config.retry_budget_percent)
            && group.balancer.begin(&spare))
        {
            return;
        }
        plan.backup = Some(id);
        plan.tried.push(spare.clone());
        self.stats.count_backup(call.meter);

        let (under, ends) = (plan.under.clone(), plan.ends);
        let mut backup = Outbound::new(call.meter, call.purpose.clone(), Owner::Backup(first));
        backup.plan = Some(Box::new(Plan::new(plan.group.clone(), under.clone(), ends)));
        (backup.member, backup.cargo) =
            (Some(spare.clone()), call.cargo.as_ref().map(|cargo| cargo.copy()));
        self.timers.reset(&mut backup.deadline, Some(ends), Timer::Call(id));
        self.ask_for_claim(&mut request.0, &spare, &peer);
        let sent = (self.aim(now, &mut backup, spare, &under, &mut request))
            .and_then(|()| self.send(now, id, &mut backup, request));
        self.settle(now, id, backup, sent);
    }

    pub(super) fn on_backup_ended(
        &mut self,
        now: Instant,
        first: CallId,
        outcome: Result<Response, Error>,
    ) {
        let Some(plan) = self.calls.get_mut(&first).and_then(|call| call.plan.as_mut()) else {
            return;
        };
        plan.backup = None;
        match outcome {
            Ok(response) => {
                self.withdraw_attempt(now, first, Some(Verdict::Failed));
                self.end_call(now, first, Ok(response));
            }
            Err(error) => self.after_failure(now, first, error, false),
        }
    }

    /// Ends a backup request whose call needs it no more.
    pub(super) fn withdraw_backup(&mut self, now: Instant, id: CallId) {
        self.calls.entry(id).and_modify(|backup| backup.owner = Owner::Nobody);
        self.withdraw_attempt(now, id, None);
        self.end_call(now, id, Err(ErrorCode::Cancelled.with(BEATEN)));
    }

    /// Cancels an attempt that has lost. That is no error in its span.
    fn withdraw_attempt(&mut self, now: Instant, id: CallId, verdict: Option<Verdict>) {
        self.send_cancel(now, id, BEATEN);
        self.end_attempt(now, id, None, verdict);
    }

    /// The response to the attempt `id` is being handed on, so no other attempt can count.
    pub(super) fn commit(&mut self, now: Instant, id: CallId) {
        let first = match self.calls.get(&id).map(|call| &call.owner) {
            Some(Owner::Backup(first)) => *first,
            _ => id,
        };
        let Some(call) = self.calls.get_mut(&first) else { return };
        let Some(plan) = call.plan.as_deref_mut() else { return };
        plan.request = None;
        self.timers.reset(&mut call.deadline, Some(plan.ends), Timer::Call(first));
        match plan.backup.take_if(|_| first == id) {
            Some(backup) => self.withdraw_backup(now, backup),
            None if first != id => self.withdraw_attempt(now, first, Some(Verdict::Failed)),
            None => {}
        }
    }
}
