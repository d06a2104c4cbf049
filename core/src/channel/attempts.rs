//! A call that names no peer: which one each attempt goes to, and when there is another.
//!
//! The call keeps its id and its record, and is aimed anew.

use std::time::{Duration, Instant};

use super::balance::{Verdict, Wish};
use super::drain::Stage;
use super::outbound::{Outbound, Owner, Purpose};
use super::{Channel, Level, Timer};
use crate::trace::SpanContext;
use crate::{Args, CallId, Error, ErrorCode, Name, Peer, RequestHead, Scheme};

#[derive(Debug)]
pub(super) struct Plan {
    pub group: Name,
    /// The request without a trace's headers, while it may be sent again.
    pub request: Option<(RequestHead, Args)>,
    /// The span that each attempt's is under.
    pub under: SpanContext,
    /// The call's deadline. An attempt's may be earlier.
    pub ends: Instant,
    /// The peers that have failed it.
    pub tried: Vec<Name>,
    /// What to report if no later attempt gets further.
    pub failure: Option<Error>,
    /// The peer that a backup request is to go to, and when.
    pub spare: Option<Name>,
    pub backup_due: Option<Instant>,
    /// The backup request that is running.
    pub backup: Option<CallId>,
    allowed: Allowed,
    retries_left: usize,
}

/// What a caller allows by the headers `re` and `se`.
#[derive(Clone, Copy, Debug, Default)]
struct Allowed {
    never: bool,
    after_loss: bool,
    after_timeout: bool,
    backup: bool,
}

impl Allowed {
    #[inline]
    fn of(head: &RequestHead) -> Self {
        let flags = head.transport.get("re").unwrap_or_default();
        let backup = head.transport.get("se") == Some("2") && !head.streaming && !head.oneway;
        Self {
            never: flags.contains('n'),
            after_loss: flags.contains('c') || backup,
            after_timeout: flags.contains('t') && !head.streaming,
            backup,
        }
    }
}

impl Plan {
    /// A plan for one attempt, whose request is at hand.
    pub fn new(group: Name, under: SpanContext, ends: Instant) -> Self {
        Self {
            group,
            request: None,
            under,
            ends,
            tried: Vec::new(),
            failure: None,
            spare: None,
            backup_due: None,
            backup: None,
            allowed: Allowed::default(),
            retries_left: 0,
        }
    }
}

impl Channel {
    /// Starts `call` on the peers of its service, or of its routing delegate.
    #[inline]
    pub(super) fn pursue(
        &mut self,
        now: Instant,
        id: CallId,
        mut call: Outbound,
        request: (RequestHead, Args),
        under: SpanContext,
        retry_limit: Option<usize>,
    ) {
        let (head, _) = &request;
        let name = self.group_for(head.transport.get("rd").unwrap_or(&head.service));
        if let Some(group) = self.groups.get_mut(&name) {
            group.budget.count_call(now);
            for peer in group.balancer.take_probes(now) {
                self.probe(now, &name, peer);
            }
        }
        let (allowed, plan) = (Allowed::of(head), Plan::new(name, under, now + head.ttl));
        let retries_left =
            if allowed.never { 0 } else { retry_limit.unwrap_or(self.config.retry_limit) };
        call.plan = Some(Box::new(Plan { request: Some(request), allowed, retries_left, ..plan }));
        self.attempt(now, id, call);
    }

    pub(super) fn attempt_again(&mut self, now: Instant, id: CallId) {
        let is_idle = |call: &Outbound| {
            call.member.is_none() && call.plan.as_ref().is_some_and(|plan| plan.backup.is_none())
        };
        if self.calls.get(&id).is_some_and(is_idle)
            && let Some(call) = self.calls.remove(&id)
        {
            self.attempt(now, id, call);
            self.wake_upload(id);
        }
    }

    #[inline]
    fn attempt(&mut self, now: Instant, id: CallId, mut call: Outbound) {
        let sent = self.choose_and_send(now, id, &mut call);
        self.settle(now, id, call, sent);
    }

    #[inline]
    fn choose_and_send(
        &mut self,
        now: Instant,
        id: CallId,
        call: &mut Outbound,
    ) -> Result<(), Error> {
        let Some(plan) = call.plan.as_deref_mut() else { return Ok(()) };
        let Some((head, _)) = &plan.request else { return Ok(()) };
        let thrift = match (&call.purpose, head.streaming) {
            (Purpose::Ping, _) => true,
            (_, true) => head.scheme == Scheme::STHRIFT && call.cargo.is_none(),
            (_, false) => head.scheme == Scheme::THRIFT || head.scheme == Scheme::PROTOBUF,
        };
        let wish = Wish { shard_key: head.transport.get("sk"), tried: &plan.tried, thrift };
        let mut group = self.groups.get_mut(&plan.group);
        let peer = group.as_mut().and_then(|group| Some(group.balancer.choose(wish)?.0.clone()));
        let (Some(group), Some(peer)) = (group, peer) else {
            let service = head.transport.get("rd").unwrap_or(&head.service);
            if let Some(error) =
                plan.failure.take().or_else(|| self.why_no_peer(&plan.group, service))
            {
                return Err(error);
            }
            self.groups.entry(plan.group.clone()).and_modify(|group| _ = group.waiting.insert(id));
            self.timers.reset(&mut call.deadline, Some(plan.ends), Timer::Call(id));
            return Ok(());
        };
        if call.cargo.as_ref().is_some_and(|cargo| !cargo.complete)
            && thrift
            && !Peer::is_tchannel(&peer)
        {
            // Its last frame brings it back here. Until then it takes none of the peer's connections.
            self.timers.reset(&mut call.deadline, Some(plan.ends), Timer::Call(id));
            return Ok(());
        }
        group.balancer.begin(&peer);
        call.member = Some(peer.clone());
        if !plan.tried.is_empty() {
            self.stats.count_retry(call.meter);
        }

        let others = group.balancer.len() > plan.tried.len() + 1;
        let may_retry = others && plan.retries_left > 0;
        if plan.allowed.backup && others {
            let tried = [&plan.tried[..], std::slice::from_ref(&peer)].concat();
            let spare = group.balancer.choose(Wish { tried: &tried, ..wish });
            plan.spare = spare.filter(|(_, good)| *good).map(|(spare, _)| spare.clone());
            let due = plan.spare.as_ref().map(|_| now + self.config.backup_delay);
            self.timers.reset(&mut plan.backup_due, due, Timer::Backup(id));
        }
        let mut due = plan.ends;
        if plan.allowed.after_timeout
            && may_retry
            && group.budget.allows(now, self.config.retry_budget_percent)
        {
            let half = (plan.ends - call.meter.started) / 2;
            let limit = Some(self.config.attempt_timeout).filter(|limit| !limit.is_zero());
            // An attempt that would leave less than this is the last.
            if now + limit.unwrap_or(half) + Duration::from_millis(1) < due {
                due = now + limit.unwrap_or(half);
            }
        }
        self.timers.reset(&mut call.deadline, Some(due), Timer::Call(id));

        let request = if may_retry || plan.spare.is_some() {
            plan.request.clone()
        } else {
            plan.request.take()
        };
        let Some(mut request) = request else { return Ok(()) };
        if let Some(spare) = &plan.spare {
            self.ask_for_claim(&mut request.0, &peer, spare);
        }
        let under = plan.under.clone();
        self.aim(now, call, peer, &under, &mut request)?;
        self.send(now, id, call, request)
    }

    /// An attempt has failed through its peer or the way there. Another may follow.
    pub(super) fn fail_attempt(&mut self, now: Instant, id: CallId, error: Error) {
        let Some(call) = self.calls.get_mut(&id).filter(|call| call.plan.is_some()) else {
            return self.end_call(now, id, Err(error));
        };
        let (link, stream, verdict) =
            (call.link, call.stream.take(), call.verdict(now, Some(&error)));
        // A connection does not give back the chunks that it has taken.
        if let Some(plan) = call.plan.as_mut().filter(|_| stream.is_some() && call.upload.is_some())
        {
            plan.request = None;
        }
        let unsent = stream
            .is_none_or(|stream| self.wire(link).is_some_and(|wire| wire.abandon(stream, None)));
        self.end_attempt(now, id, Some(&error), verdict);
        self.after_failure(now, id, error, unsent);
    }

    /// Decides what becomes of a call whose attempt, or whose backup request, is over.
    pub(super) fn after_failure(
        &mut self,
        now: Instant,
        id: CallId,
        mut error: Error,
        unsent: bool,
    ) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let Some(plan) = call.plan.as_deref_mut() else { return };
        // A router's caller must learn that the call did not run.
        if unsent && error.code() == ErrorCode::Network && matches!(call.owner, Owner::Relay(_)) {
            error = ErrorCode::Declined.with(error);
        }
        let harmless = unsent || matches!(error.code(), ErrorCode::Busy | ErrorCode::Declined);
        // A cancelled attempt lost to a claim, and "declined" would hide that an earlier one may have run.
        let claimed = error.code() == ErrorCode::Cancelled && plan.allowed.backup;
        let earlier = plan.failure.take().filter(|earlier| {
            claimed
                || (harmless
                    && !matches!(
                        earlier.code(),
                        ErrorCode::Busy | ErrorCode::Declined | ErrorCode::Cancelled
                    ))
        });
        let repeatable = match error.code() {
            ErrorCode::Busy | ErrorCode::Declined => true,
            ErrorCode::Network | ErrorCode::Protocol => unsent || plan.allowed.after_loss,
            ErrorCode::Timeout => unsent || plan.allowed.after_timeout,
            _ => false,
        };
        let error = earlier.unwrap_or(error);
        let running = plan.backup.is_some() || call.member.is_some();
        if now < plan.ends && running {
            plan.failure = Some(error);
            if call.member.is_none() {
                self.timers.reset(&mut call.deadline, Some(plan.ends), Timer::Call(id));
            }
            return;
        }
        let percent = self.config.retry_budget_percent;
        // What was never sent has added no load.
        let mut affordable = || {
            unsent
                || self
                    .groups
                    .get_mut(&plan.group)
                    .is_some_and(|group| group.budget.spend(now, percent))
        };
        if !(repeatable
            && now < plan.ends
            && plan.retries_left > 0
            && plan.request.is_some()
            && affordable())
        {
            return self.end_call(now, id, Err(error));
        }
        (plan.failure, plan.spare, plan.retries_left) = (Some(error), None, plan.retries_left - 1);
        self.timers.reset(&mut plan.backup_due, None, Timer::Backup(id));
        if let Some((head, _)) = &mut plan.request {
            // A claim on the last attempt must not end the next.
            head.tracing.span_id =
                head.tracing.span_id.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).max(1);
        }
        self.attempt_again(now, id);
    }

    /// Ends the running attempt of a call that goes on.
    pub(super) fn end_attempt(
        &mut self,
        now: Instant,
        id: CallId,
        error: Option<&Error>,
        verdict: Option<Verdict>,
    ) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let attempt = call.take_attempt();
        if let (Some(plan), Some(peer)) = (&mut call.plan, call.member.take()) {
            plan.tried.push(peer.clone());
            let group = plan.group.clone();
            self.unload(now, &group, &peer, verdict);
        }
        self.end_span(now, attempt.span, error);
        self.release(now, id, attempt);
    }

    /// Takes a call off its peer's load.
    #[inline]
    pub(super) fn unload(
        &mut self,
        now: Instant,
        group: &Name,
        peer: &Name,
        verdict: Option<Verdict>,
    ) {
        let seed = self.config.seed;
        let Some(group) = self.groups.get_mut(group) else { return };
        if group.balancer.end(now, peer, verdict, || super::jitter(seed, now))
            && group.balancer.len() > 1
        {
            self.log(
                Level::Warn,
                format_args!("{peer} is set aside, as its last calls failed or were slow"),
            );
        }
    }

    /// Leaves nothing of the plan of a call that has ended.
    #[inline]
    pub(super) fn drop_plan(&mut self, now: Instant, id: CallId, plan: &mut Plan, waits: bool) {
        if waits {
            self.groups.entry(plan.group.clone()).and_modify(|group| _ = group.waiting.remove(&id));
        }
        self.timers.reset(&mut plan.backup_due, None, Timer::Backup(id));
        if let Some(backup) = plan.backup.take() {
            self.withdraw_backup(now, backup);
        }
    }

    /// Finds out, without risking a call, whether a peer that is set aside is back.
    fn probe(&mut self, now: Instant, group: &Name, peer: Name) {
        if self.stage == Stage::Open {
            let (timeout, owner) = (
                self.config.handshake_timeout,
                Owner::Probe(Box::new((group.clone(), peer.clone()))),
            );
            _ = self.start_ping(now, peer, timeout, owner);
        }
    }

    pub(super) fn on_probed(&mut self, now: Instant, (group, peer): &(Name, Name), answered: bool) {
        let jitter = self.jitter(now);
        if let Some(group) = self.groups.get_mut(group) {
            group.balancer.judge(now, peer, Verdict::Probe(answered), jitter);
        }
    }
}
