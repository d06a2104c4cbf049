//! Retries: whether a failed attempt is followed by another, and which error the caller sees if none
//! succeeds.

use std::time::{Duration, Instant};

use super::Client;
use super::backup::Backup;
use super::call::{Owner, State};
use crate::channel::context::LostConnection;
use crate::channel::deps::Deps;
use crate::channel::routing::RoutingHeaders;
use crate::channel::timers::Timer;
use crate::{CallId, Error, ErrorCode, RequestHead};

/// What a caller allows, and how much of that is left.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RetryPolicy {
    retries_left: usize,
    /// The call may be repeated after a lost connection, although it may have run.
    after_loss: bool,
    after_timeout: bool,
    backup: bool,
}

/// How an attempt failed, and where that leaves its call.
#[derive(Clone, Copy, Debug)]
struct Failure {
    code: ErrorCode,
    /// Nothing of the attempt reached the peer.
    unsent: bool,
    /// The call's deadline has not passed.
    has_time: bool,
    /// The call still has its request.
    can_resend: bool,
    /// The call's own attempt or its backup request is still running.
    other_running: bool,
}

#[derive(Debug, PartialEq, Eq)]
enum Decision {
    AwaitOtherAttempt,
    /// What was never sent has added no load, so the retry budget is not asked.
    Retry,
    RetryIfBudgetAllows,
    GiveUp,
}

impl RetryPolicy {
    #[inline]
    pub fn new(routing: &RoutingHeaders, head: &RequestHead, limit: usize) -> Self {
        let backup = routing.backup && !head.streaming && !head.oneway;
        Self {
            retries_left: if routing.retry.never { 0 } else { limit },
            after_loss: routing.retry.after_loss || backup,
            after_timeout: routing.retry.after_timeout && !head.streaming,
            backup,
        }
    }

    pub fn has_retries_left(&self) -> bool {
        self.retries_left > 0
    }

    pub fn retries_timeouts(&self) -> bool {
        self.after_timeout
    }

    pub fn wants_backup(&self) -> bool {
        self.backup
    }

    fn decide(&self, failure: Failure) -> Decision {
        let repeatable = match failure.code {
            ErrorCode::Busy | ErrorCode::Declined => true,
            ErrorCode::Network | ErrorCode::Protocol => failure.unsent || self.after_loss,
            ErrorCode::Timeout => failure.unsent || self.after_timeout,
            _ => false,
        };
        if failure.has_time && failure.other_running {
            Decision::AwaitOtherAttempt
        } else if !(repeatable && failure.has_time && failure.can_resend && self.has_retries_left())
        {
            Decision::GiveUp
        } else if failure.unsent {
            Decision::Retry
        } else {
            Decision::RetryIfBudgetAllows
        }
    }

    /// Whether the caller is to see an `earlier` attempt's error rather than the `latest` one.
    fn prefers_earlier(&self, earlier: ErrorCode, latest: ErrorCode, unsent: bool) -> bool {
        use ErrorCode::{Busy, Cancelled, Declined};
        // An attempt that lost to the other server's claim says nothing about the call.
        let lost_to_claim = latest == Cancelled && self.backup;
        // An error that says "it did not run" must not hide that an earlier attempt may have.
        let did_not_run = unsent || matches!(latest, Busy | Declined);
        lost_to_claim || (did_not_run && !matches!(earlier, Busy | Declined | Cancelled))
    }
}

/// The deadline of an attempt that starts `now` and may be repeated after a timeout. It gets
/// `attempt_timeout`, or if that is zero, half of the call's whole time.
pub(super) fn attempt_deadline(
    attempt_timeout: Duration,
    started: Instant,
    now: Instant,
    deadline: Instant,
) -> Instant {
    let time = if attempt_timeout.is_zero() { (deadline - started) / 2 } else { attempt_timeout };
    // An attempt that would leave no more than a millisecond is the last, and gets that too.
    if now + time + Duration::from_millis(1) < deadline { now + time } else { deadline }
}

impl Client {
    /// Fails the attempts that used a connection.
    pub fn on_connection_lost(&mut self, deps: &mut Deps, now: Instant, lost: &LostConnection) {
        let (unsent, refusal) = &lost.unsent_calls;
        let unsent = unsent.iter().map(|id| (*id, refusal));
        for (id, error) in unsent.chain(lost.calls.iter().map(|id| (*id, &lost.error))) {
            if self.calls.get(id).is_some_and(|call| call.connection() == Some(lost.id)) {
                self.fail_attempt(deps, now, id, error.clone());
            }
        }
    }

    /// An attempt has failed through its peer or the way there. Another may follow.
    pub(super) fn fail_attempt(&mut self, deps: &mut Deps, now: Instant, id: CallId, error: Error) {
        let Some(call) = self.calls.get_mut(id).filter(|call| call.plan.is_some()) else {
            return self.end(deps, now, id, Err(error));
        };
        let mut unsent = true;
        if let Some((connection, stream)) = call.wire_address() {
            unsent = deps.conns.wire_mut(connection).is_some_and(|wire| wire.abandon(stream, None));
            // A connection does not give back the chunks that it has taken.
            if let (true, Some(plan)) = (call.is_streamed(), &mut call.plan) {
                plan.request = None;
            }
        }
        call.end_attempt(deps, now, Some(&error), call.verdict(now, Some(&error)));
        self.after_failure(deps, now, id, error, unsent);
    }

    /// Decides what becomes of a call whose attempt, or whose backup request, has failed.
    pub(super) fn after_failure(
        &mut self,
        deps: &mut Deps,
        now: Instant,
        id: CallId,
        mut error: Error,
        unsent: bool,
    ) {
        let Some(call) = self.calls.get_mut(id) else { return };
        let (Deps { cx, services, .. }, attempt_runs) = (&mut *deps, call.attempt().is_some());
        let Some(plan) = call.plan.as_deref_mut() else { return };
        // A router's caller must learn that the call did not run.
        if unsent && error.code() == ErrorCode::Network && matches!(call.owner, Owner::Relay(_)) {
            error = ErrorCode::Declined.with(error);
        }
        let code = error.code();
        let decision = plan.retry.decide(Failure {
            code,
            unsent,
            has_time: now < plan.deadline,
            can_resend: plan.request.is_some(),
            other_running: attempt_runs || matches!(plan.backup, Backup::Running(_)),
        });
        let earlier = plan.failure.take();
        let error =
            earlier.filter(|e| plan.retry.prefers_earlier(e.code(), code, unsent)).unwrap_or(error);

        let retries = match decision {
            Decision::AwaitOtherAttempt => {
                plan.failure = Some(error);
                if !attempt_runs {
                    cx.timers.reset(&mut call.deadline, Timer::Call(id), Some(plan.deadline));
                    call.state = State::AwaitingBackup;
                }
                return;
            }
            Decision::Retry => true,
            Decision::RetryIfBudgetAllows => (services.discovery.group_mut(&plan.group))
                .is_some_and(|group| {
                    group.retry_budget.try_spend(now, cx.config.retry_budget_percent)
                }),
            Decision::GiveUp => false,
        };
        if !retries {
            return self.end(deps, now, id, Err(error));
        }
        plan.retry.retries_left -= 1;
        plan.failure = Some(error);
        plan.backup.cancel_schedule(&mut cx.timers, id);
        if let Some(request) = &mut plan.request {
            // With a new span id, a claim on the last attempt cannot end the next.
            let span_id = &mut request.head.tracing.span_id;
            *span_id = span_id.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).max(1);
        }
        call.state = State::Idle;
        self.resume(deps, now, id);
    }
}

#[cfg(test)]
mod tests {
    use super::Decision::*;
    use super::*;
    use crate::ErrorCode::*;

    fn policy(headers: &[(&str, &str)], streaming: bool) -> RetryPolicy {
        let head = RequestHead { streaming, ..RequestHead::default() };
        RetryPolicy::new(&RoutingHeaders::of(headers), &head, 4)
    }

    fn failure(code: ErrorCode, unsent: bool) -> Failure {
        Failure { code, unsent, has_time: true, can_resend: true, other_running: false }
    }

    #[test]
    fn a_call_is_repeated_only_if_it_did_not_run_or_its_caller_allows_it() {
        for (headers, streaming, code, unsent, decision) in [
            (&[][..], false, Busy, false, RetryIfBudgetAllows),
            (&[], false, Declined, false, RetryIfBudgetAllows),
            (&[], false, Network, true, Retry),
            (&[], false, Timeout, true, Retry),
            (&[], false, Network, false, GiveUp),
            (&[], false, Timeout, false, GiveUp),
            (&[("re", "c")], false, Network, false, RetryIfBudgetAllows),
            (&[("re", "c")], false, Protocol, false, RetryIfBudgetAllows),
            (&[("re", "c")], false, Timeout, false, GiveUp),
            (&[("re", "t")], false, Timeout, false, RetryIfBudgetAllows),
            (&[("re", "t")], true, Timeout, false, GiveUp),
            (&[("re", "ct")], false, Unexpected, false, GiveUp),
            (&[("re", "ct")], false, BadRequest, true, GiveUp),
            (&[("re", "n")], false, Busy, true, GiveUp),
            (&[("se", "2")], false, Network, false, RetryIfBudgetAllows),
            (&[("se", "2")], true, Network, false, GiveUp),
        ] {
            let decided = policy(headers, streaming).decide(failure(code, unsent));
            assert_eq!(decided, decision, "{headers:?}, {code:?}, unsent: {unsent}");
        }
    }

    #[test]
    fn a_retry_needs_time_the_request_and_no_other_attempt() {
        let busy = failure(Busy, false);
        for (failure, decision) in [
            (Failure { has_time: false, ..busy }, GiveUp),
            (Failure { can_resend: false, ..busy }, GiveUp),
            (Failure { other_running: true, ..busy }, AwaitOtherAttempt),
            (Failure { other_running: true, code: Unexpected, ..busy }, AwaitOtherAttempt),
            (Failure { other_running: true, has_time: false, ..busy }, GiveUp),
        ] {
            assert_eq!(policy(&[], false).decide(failure), decision, "{failure:?}");
        }
    }

    #[test]
    fn the_caller_learns_if_any_attempt_may_have_run() {
        for (speculative, earlier, latest, unsent, prefers_earlier) in [
            ("1", Timeout, Busy, false, true),
            ("1", Timeout, Network, true, true),
            ("1", Timeout, Network, false, false),
            ("1", Busy, Declined, false, false),
            ("1", Busy, Cancelled, false, false),
            ("2", Busy, Cancelled, false, true),
        ] {
            let preferred =
                policy(&[("se", speculative)], false).prefers_earlier(earlier, latest, unsent);
            assert_eq!(preferred, prefers_earlier, "{earlier:?} then {latest:?}");
        }
    }

    #[test]
    fn an_attempt_gets_its_share_of_a_second() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        for (timeout, now, due) in [(0, 0, 500), (0, 499, 1000), (300, 600, 900), (300, 900, 1000)]
        {
            let found = attempt_deadline(Duration::from_millis(timeout), start, at(now), at(1000));
            assert_eq!(found, at(due), "attempt_timeout {timeout} at {now}");
        }
    }
}
