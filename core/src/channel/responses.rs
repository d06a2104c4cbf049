//! Reads what peers answer to our calls.

use std::fmt::Display;
use std::mem;
use std::time::Instant;

use super::assembly::{Assembly, Budget, check_size};
use super::inflow::Inflow;
use super::outbound::{Outbound, Purpose};
use super::{Channel, Event, Timer};
use crate::scheme::Role;
use crate::{Args, CallId, Error, ErrorCode, Part, Payload, Response, ResponseHead};

impl Channel {
    #[inline]
    pub(super) fn on_response(
        &mut self,
        now: Instant,
        id: CallId,
        head: ResponseHead,
        mut part: Part,
    ) {
        if let Some(frame) = part.frame.take() {
            return self.relay_response_frame(now, id, Some(head), *frame);
        }
        let Some(call) = self.calls.get_mut(&id) else { return };
        if part.last && call.upload.is_none() {
            return match check_size(&self.config, part.endpoint.len(), part.args.len()) {
                Ok(()) => self.complete(now, id, head, part.args),
                Err(why) => self.refuse_response(now, id, why),
            };
        }
        if let Some(due) = call.deadline.take_if(|_| call.upload.is_some()) {
            self.timers.clear(due, Timer::Call(id));
        }
        call.unfinished = Some(Assembly::new(head));
        self.on_response_part(now, id, part);
    }

    pub(super) fn on_response_part(&mut self, now: Instant, id: CallId, mut part: Part) {
        if let Some(frame) = part.frame.take() {
            return self.relay_response_frame(now, id, None, *frame);
        }
        let Some(call) = self.calls.get_mut(&id) else { return };
        let last = part.last;
        let (Some(assembly), Some(link)) = (&mut call.unfinished, self.links.get_mut(&call.link))
        else {
            return self.on_response_chunk(now, id, part.args.body, last);
        };
        let streams = call.upload.is_some() && !assembly.head.failed && part.in_body;
        let chunk = streams.then(|| mem::take(&mut part.args.body));
        part.last |= streams;
        let budget = Budget { config: &self.config, link, channel: &mut self.buffered };
        if let Err(refusal) = assembly.push(part, 0, budget) {
            self.refuse_response(now, id, refusal);
        } else if let Some(assembly) = call.unfinished.take_if(|_| last || streams) {
            let (head, _, args) = assembly.finish(Some(link), &mut self.buffered);
            match chunk {
                None => self.complete(now, id, head, args),
                Some(chunk) => {
                    self.begin_stream(now, id, head, args);
                    self.on_response_chunk(now, id, chunk, last);
                }
            }
        }
    }

    fn begin_stream(&mut self, now: Instant, id: CallId, head: ResponseHead, mut args: Args) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let Purpose::Call { scheme, .. } = &call.purpose else { return };
        if let Err(why) = scheme.read(&mut args, Role::Response) {
            return self.refuse_response(now, id, why);
        }
        call.inflow = Some(Inflow::new(now, scheme.has_items()));
        let response = Response { failed: false, args, transport: head.transport };
        self.judge_response(now, id, &response);
        self.events.push_back(Event::Head(id, response));
    }

    fn on_response_chunk(&mut self, now: Instant, id: CallId, chunk: Payload, last: bool) {
        match self.deliver(now, id.into(), chunk, last) {
            Err(why) => self.refuse_response(now, id, why),
            Ok(()) if last => self.end_call(now, id, Ok(Response::default())),
            Ok(()) => {}
        }
    }

    /// Ends a call whose response has arrived whole.
    #[inline]
    fn complete(&mut self, now: Instant, id: CallId, head: ResponseHead, mut args: Args) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.stream = None;
        if let Purpose::Call { scheme, .. } = &call.purpose
            && let Err(why) = scheme.read(&mut args, Role::of_response(head.failed))
        {
            return self.refuse_response(now, id, why);
        }
        let traced = !call.span.is_none();
        let response = Response { failed: head.failed, args, transport: head.transport };
        traced.then(|| self.judge_response(now, id, &response));
        self.end_call(now, id, Ok(response));
    }

    pub(super) fn judge_response(&self, now: Instant, id: CallId, response: &Response) {
        if let Some(Outbound { span, purpose: Purpose::Call { scheme, .. }, .. }) =
            self.calls.get(&id)
        {
            self.judge_span(now, *span, scheme, response);
        }
    }

    /// The handler has run by now, so whatever is wrong with its response is an unexpected error.
    #[cold]
    fn refuse_response(&mut self, now: Instant, id: CallId, why: impl Display) {
        let why = format_args!("bad response to {}: {why}", self.describe(id));
        let error = ErrorCode::Unexpected.with(why);
        self.abort_call(now, id, error);
    }

    pub(super) fn on_application_error(&mut self, now: Instant, id: CallId, args: Args) {
        self.complete(now, id, ResponseHead { failed: true, ..ResponseHead::default() }, args);
    }

    pub(super) fn on_call_failed(&mut self, now: Instant, id: CallId, error: Error) {
        // Kitex answers with whatever its handler says to the same deadline.
        if self.calls.get(&id).and_then(|call| call.deadline).is_some_and(|due| due <= now) {
            return self.expire_call(now, id);
        }
        let error = match error.code() {
            ErrorCode::Protocol => {
                error.code().with(format_args!("{}: {error}", self.describe(id)))
            }
            _ => error,
        };
        self.fail_attempt(now, id, error);
    }
}
