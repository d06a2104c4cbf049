//! Sends what handlers answer, whole or as a stream.

use std::fmt::Display;
use std::mem;
use std::time::Instant;

use super::assembly::check_size;
use super::inbound::{Inbound, timed_out};
use super::wire::Wire;
use super::{Channel, ConnectionId, Level, Timer};
use crate::config::MAX_DURATION;
use crate::scheme::Role;
use crate::scheme::thrift::{BusinessError, decode_headers};
use crate::{Error, ErrorCode, Payload, RequestId, Response};

impl Channel {
    /// Answers a request. A response that cannot be sent is logged, and the caller gets an
    /// unexpected error. For a streamed request, the body is the last chunk.
    pub fn respond(&mut self, now: Instant, id: RequestId, mut response: Response) {
        let Some(request) = self.requests.get(&id).filter(|r| r.dispatched.is_some()) else {
            return;
        };
        if (request.responding || request.streamed) && !response.failed {
            self.start_response(now, id, response);
            return self.finish_response(now, id);
        } else if let Err(refusal) = self.check_response(now, request, &mut response) {
            return self.refuse_reply(now, id, refusal);
        }
        let Inbound { link, stream, responding, .. } = *request;
        let deadline =
            request.deadline.filter(|_| !request.flagged).unwrap_or_else(|| now + MAX_DURATION);
        let (scheme, failed) = (request.scheme.clone(), response.failed);
        match self.wire(link) {
            Some(Wire::TChannel(_)) if responding => return self.fail_late(now, id, &response),
            Some(wire) => {
                if let Err(refusal) = wire.send_response(stream, scheme, response, deadline, false)
                {
                    return self.refuse_reply(now, id, refusal);
                }
                let backlog = wire.backlog();
                if backlog.responses > backlog.short_responses && !wire.is_thrift() {
                    self.watch_responses(link, deadline);
                }
            }
            None => {}
        }
        if failed {
            self.requests.entry(id).and_modify(|request| request.failed = true);
        }
        self.take_request(now, id, None);
        self.touch(link);
    }

    /// Begins the response to a request, with any body as its first chunk. [`Self::write`] goes on
    /// with it, and [`Self::finish`] or [`Self::fail`] ends it. An application error is whole.
    pub fn start_response(&mut self, now: Instant, id: RequestId, mut response: Response) {
        let Some(request) = self.requests.get(&id).filter(|r| r.dispatched.is_some()) else {
            return;
        };
        if response.failed {
            return self.respond(now, id, response);
        }
        let chunk = mem::take(&mut response.args.body);
        if !request.responding {
            let opened = (request.scheme.check_streams())
                .and_then(|()| self.check_response(now, request, &mut response))
                .and_then(|()| self.open_response(now, id, response));
            if let Err(refusal) = opened {
                return self.refuse_reply(now, id, refusal);
            }
        }
        if !chunk.is_empty() {
            self.write_response(now, id, chunk).into_iter().for_each(|link| self.touch(link));
        }
    }

    fn open_response(
        &mut self,
        now: Instant,
        id: RequestId,
        response: Response,
    ) -> Result<(), Error> {
        let Some(request) = self.requests.get_mut(&id) else { return Ok(()) };
        let link = request.link;
        if let Some(wire) = self.links.get_mut(&link).and_then(|link| link.wire.as_mut()) {
            wire.send_response(request.stream, request.scheme.clone(), response, now, true)?;
        }
        request.responding = true;
        if let Some(due) = request.deadline.take_if(|_| request.flagged) {
            self.timers.clear(due, Timer::Request(id));
        }
        self.touch(link);
        Ok(())
    }

    /// A TChannel response says in its first frame whether it is an application error.
    fn fail_late(&mut self, now: Instant, id: RequestId, failure: &Response) {
        let headers = failure.args.headers.clone().into_bytes();
        let business =
            decode_headers(&headers).ok().and_then(|headers| BusinessError::of(&headers));
        let what = business.map_or("an application error".into(), |business| business.to_string());
        self.handler_failed(now, id, format_args!("after the response had begun: {what}"));
    }

    /// Returns the connection that has the chunk.
    pub(super) fn write_response(
        &mut self,
        now: Instant,
        id: RequestId,
        chunk: Payload,
    ) -> Option<ConnectionId> {
        self.start_response(now, id, Response::default());
        let request = self.requests.get(&id).filter(|request| request.responding)?;
        let (link, stream, chunk) =
            (request.link, request.stream, self.frame_chunk(&request.scheme, chunk));
        let chunk = chunk.map_err(|why| self.refuse_reply(now, id, why)).ok()?;
        self.wire(link)?.write_response(stream, Some(chunk));
        Some(link)
    }

    pub(super) fn finish_response(&mut self, now: Instant, id: RequestId) {
        self.start_response(now, id, Response::default());
        if self.requests.get(&id).is_some_and(|request| request.responding)
            && let Some(Inbound { link, stream, .. }) = self.take_request(now, id, None)
        {
            self.wire(link).into_iter().for_each(|wire| wire.write_response(stream, None));
            self.touch(link);
        }
    }

    #[inline]
    fn check_response(
        &self,
        now: Instant,
        request: &Inbound,
        response: &mut Response,
    ) -> Result<(), Error> {
        if request.deadline.is_some_and(|due| due <= now) {
            return Err(timed_out(request.ttl));
        }
        let role = Role::of_response(response.failed);
        (request.scheme.write(&mut response.args, role))
            .map_err(|why| ErrorCode::BadRequest.with(why))?;
        self.judge_span(now, request.span, &request.scheme, response);
        check_size(&self.config, 0, response.args.len())
    }

    /// Ends a request whose answer is late or invalid. A handler that streams is told to stop.
    #[cold]
    fn refuse_reply(&mut self, now: Instant, id: RequestId, why: Error) {
        let error = match why.code() {
            ErrorCode::Timeout => why,
            _ => self.log_failure(id, format_args!("bad response: {why}")),
        };
        match self.requests.get(&id).is_some_and(|request| request.streamed || request.responding) {
            true => self.abort_request(now, id, error, true),
            false => self.fail(now, id, error),
        }
    }

    /// [`Self::respond`] or [`Self::fail`], as `answer` says.
    pub fn answer(&mut self, now: Instant, id: RequestId, answer: Result<Response, Error>) {
        match answer {
            Ok(response) => self.respond(now, id, response),
            Err(error) => self.fail(now, id, error),
        }
    }

    /// Answers a request with an error, which follows whatever was written of its response.
    pub fn fail(&mut self, now: Instant, id: RequestId, error: Error) {
        if let Some(request) = self.take_request(now, id, Some(&error)) {
            // An unexpected error has been logged.
            if request.oneway && error.code() != ErrorCode::Unexpected {
                self.log_dropped(&error);
            }
            self.send_error(request.link, request.stream, error);
        }
    }

    /// Logs that a request's handler broke down, and answers with an unexpected error.
    pub fn handler_failed(&mut self, now: Instant, id: RequestId, cause: impl Display) {
        let error = self.log_failure(id, cause);
        self.fail(now, id, error);
    }

    pub(super) fn log_dropped(&mut self, error: &Error) {
        self.log(Level::Warn, format_args!("a one-way request failed: {error}"));
    }

    fn log_failure(&mut self, id: RequestId, cause: impl Display) -> Error {
        let error = match self.requests.get(&id).and_then(|request| request.dispatched.as_ref()) {
            Some((service, endpoint)) => Error::handler_failed(service, endpoint, cause),
            None => ErrorCode::Unexpected.with(format_args!("a cancelled handler failed: {cause}")),
        };
        self.log(Level::Error, &error);
        error
    }

    pub(super) fn send_error(&mut self, link: ConnectionId, stream: u32, error: Error) {
        if let Some(wire) = self.wire(link) {
            wire.send_error(stream, error);
        }
        self.touch(link);
    }
}
