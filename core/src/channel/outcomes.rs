//! How an outbound call ends: once, and leaving nothing behind.

use std::mem;
use std::time::{Duration, Instant};

use super::assembly::Assembly;
use super::balance::Verdict;
use super::inflow::Inflow;
use super::outbound::{NO_LINK, Outbound, Owner, Purpose};
use super::pool::PoolKey;
use super::{Channel, ConnectionId, Event, Timer};
use crate::trace::Handle;
use crate::{Args, CallId, Error, ErrorCode, Response, ResponseHead, hyperbahn};

/// What one attempt of a call holds.
pub(super) struct Attempt {
    pub span: Handle,
    link: ConnectionId,
    pool: Option<PoolKey>,
    stream: Option<u32>,
    awaited: bool,
    unfinished: Option<Box<Assembly<ResponseHead>>>,
    inflow: Option<Box<Inflow>>,
}

/// In a router, a timeout after less than this is the caller's doing.
const FAIR_TIME: Duration = Duration::from_millis(50);

impl Outbound {
    /// What an outcome says about the peer. One of a router's callers must not spoil that for the rest.
    #[inline]
    pub fn verdict(&self, now: Instant, error: Option<&Error>) -> Option<Verdict> {
        let unfair = || {
            now < self.meter.started + FAIR_TIME
                || self.cargo.as_ref().is_some_and(|cargo| !cargo.complete)
        };
        match error.map(Error::code) {
            Some(ErrorCode::Timeout) if matches!(self.owner, Owner::Relay(_)) && unfair() => None,
            code => Verdict::of(code),
        }
    }

    #[inline]
    pub fn take_attempt(&mut self) -> Attempt {
        self.waiting = None;
        Attempt {
            span: mem::take(&mut self.span),
            link: mem::replace(&mut self.link, NO_LINK),
            pool: self.pool.take(),
            stream: self.stream.take(),
            awaited: mem::take(&mut self.awaited),
            unfinished: self.unfinished.take(),
            inflow: self.inflow.take(),
        }
    }
}

impl Channel {
    /// Ends a call with a cancelled error, and tells the peer if it can be told.
    pub fn cancel(&mut self, now: Instant, id: CallId) {
        self.abort_call(now, id, ErrorCode::Cancelled.with("the call was cancelled"));
    }

    /// The peer was given the same deadline, so it needs no cancel frame, unless its response to a
    /// stream has just begun.
    pub(super) fn expire_call(&mut self, now: Instant, id: CallId) {
        let Some(call) = self.calls.get(&id) else { return };
        let waited = call.deadline.unwrap_or(now) - call.meter.started;
        let (what, millis) = (self.describe(id), waited.as_micros().div_ceil(1000));
        let limit = self.config.max_pool_connections;
        let stage = match (call.link, call.stream) {
            (NO_LINK, _) if call.pool.is_some() => {
                format!(" behind max_pool_connections ({limit}) others")
            }
            (NO_LINK, _)
                if call.plan.as_ref().is_some_and(|plan| plan.tried.is_empty())
                    && call.cargo.is_none() =>
            {
                " while its peers were looked up".into()
            }
            (NO_LINK, _) | (_, Some(_)) => String::new(),
            (_, None) => " while connecting".into(),
        };
        let error =
            ErrorCode::Timeout.with(format_args!("{what} timed out after {millis} ms{stage}"));
        let last = call.plan.as_ref().is_none_or(|plan| plan.ends <= now);
        if call.upload.is_some() || call.cargo.as_ref().is_some_and(|cargo| cargo.flagged) {
            self.abort_call(now, id, error);
        } else if last {
            self.end_call(now, id, Err(error));
        } else {
            self.fail_attempt(now, id, error);
        }
    }

    /// Ends a call because the request that made it has ended with `cause`.
    pub(super) fn abort_child(&mut self, now: Instant, id: CallId, cause: &Error) {
        let ends = |call: &Outbound| {
            call.deadline.map(|due| call.plan.as_ref().map_or(due, |plan| plan.ends))
        };
        if self.calls.get(&id).and_then(ends).is_some_and(|due| due <= now) {
            return self.expire_call(now, id);
        }
        let why = format_args!("the request that made this call has ended: {cause}");
        self.abort_call(now, id, ErrorCode::Cancelled.with(why));
    }

    pub(super) fn abort_call(&mut self, now: Instant, id: CallId, error: Error) {
        self.send_cancel(now, id, error.message());
        self.end_call(now, id, Err(error));
    }

    pub(super) fn send_cancel(&mut self, now: Instant, id: CallId, why: &str) {
        let Some(&Outbound { link, stream, deadline, .. }) = self.calls.get(&id) else { return };
        if let (Some(wire), Some(stream)) = (self.wire(link), stream) {
            let left = deadline.unwrap_or(now).saturating_duration_since(now);
            wire.abandon(stream, Some((why, left)));
        }
    }

    /// Every call ends here.
    #[inline]
    pub(super) fn end_call(&mut self, now: Instant, id: CallId, outcome: Result<Response, Error>) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        call.deadline.inspect(|due| self.timers.clear(*due, Timer::Call(id)));
        if let Some(request) = call.parent.and_then(|request| self.requests.get_mut(&request)) {
            request.children.remove(&id);
        }
        let (attempt, verdict) = (call.take_attempt(), call.verdict(now, outcome.as_ref().err()));
        self.end_span(now, attempt.span, outcome.as_ref().err());
        if let Purpose::Call { service, endpoint, .. } = &call.purpose {
            _ = outcome.as_ref().inspect(|response| self.learn_domain(service, endpoint, response));
            if matches!(call.owner, Owner::Program | Owner::Discovery) {
                self.stats.end(
                    now,
                    call.meter,
                    outcome.as_ref().map(|answer| answer.failed).map_err(Error::code),
                );
            }
        }
        if let Some(domain) = call.domain {
            self.leave_domain(now, *domain, verdict);
        }
        if let Some(plan) = &mut call.plan {
            call.member.as_ref().inspect(|peer| self.unload(now, &plan.group, peer, verdict));
            self.drop_plan(now, id, plan, call.member.is_none());
        }
        if let Owner::Program = call.owner {
            self.events.push_back(Event::Response(id, outcome));
            self.release(now, id, attempt);
        } else {
            self.release(now, id, attempt);
            self.hand_over(now, id, call.owner, outcome);
        }
    }

    fn hand_over(
        &mut self,
        now: Instant,
        id: CallId,
        owner: Owner,
        outcome: Result<Response, Error>,
    ) {
        match (owner, outcome) {
            (Owner::Relay(request), outcome) => self.on_relay_ended(now, request, outcome),
            (Owner::Backup(first), outcome) => self.on_backup_ended(now, first, outcome),
            (Owner::Probe(probe), outcome) => self.on_probed(now, &probe, outcome.is_ok()),
            (Owner::Renewal, Err(why)) => self.on_renewal_failed(now, &why),
            (Owner::Discovery, outcome) => {
                let peers = outcome
                    .and_then(|answer| hyperbahn::read_found(&answer.args.body.into_bytes()));
                let args = peers.map(|peers| Args { body: peers.into(), ..Args::default() });
                self.events.push_back(Event::Response(
                    id,
                    args.map(|args| Response { args, ..Response::default() }),
                ));
            }
            _ => {}
        }
    }

    /// Gives back what an attempt had of its connection.
    #[inline]
    pub(super) fn release(&mut self, now: Instant, id: CallId, attempt: Attempt) {
        let mut link = self.links.get_mut(&attempt.link).map(Box::as_mut);
        let leaving = link.as_ref().is_some_and(|link| link.peer_draining);
        if let Some(link) = &mut link {
            link.held = false;
            link.waiting.remove(&id);
            link.awaited -= usize::from(attempt.awaited);
            link.writers.remove(&id.into());
            if let (Some(wire), Some(stream)) = (&mut link.wire, attempt.stream) {
                wire.abandon(stream, None);
            }
        }
        if let Some(assembly) = attempt.unfinished {
            assembly.finish(link, &mut self.buffered);
        } else if let Some(inflow) = attempt.inflow {
            inflow.release(link, &mut self.buffered);
        }
        self.touch(attempt.link);
        match &attempt.pool {
            Some(key) => self.give_back(now, key, id, attempt.link),
            None if leaving => self.leave(now, attempt.link),
            None => {}
        }
    }

    pub(super) fn describe(&self, id: CallId) -> String {
        let call = self.calls.get(&id);
        let linked = |call: &Outbound| self.links.get(&call.link).map(|link| &link.peer);
        let peer = call.and_then(|call| linked(call).or(call.pool.as_ref().map(|key| &key.0)));
        let place = |word| peer.map(|peer| format!(" {word} {peer}")).unwrap_or_default();
        match call.map(|call| &call.purpose) {
            Some(Purpose::Call { service, endpoint, .. }) => {
                format!("the call to {service}::{endpoint}{}", place("at"))
            }
            _ => format!("the ping{}", place("to")),
        }
    }
}
