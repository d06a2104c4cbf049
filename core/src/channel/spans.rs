//! Gives each call and each request a span.

use std::time::Instant;

use super::{Channel, Level};
use crate::scheme::http::ResponseHead;
use crate::scheme::thrift::BusinessError;
use crate::trace::carrier::Scratch;
use crate::trace::{Handle, Tracer};
use crate::{Error, RequestId, Response, Scheme};

impl Channel {
    /// Runs `start` with the tracer, if there is one, and logs what its reporter has to say.
    #[inline]
    pub(super) fn start_span(
        &mut self,
        start: impl FnOnce(Option<&Tracer>, &mut Scratch) -> Handle,
    ) -> Handle {
        if !crate::HAS_TRACING {
            return Handle::default();
        }
        let tracer = self.tracer.load().as_deref();
        let span = start(tracer, &mut self.trace_scratch);
        if let Some(notes) = tracer.map(Tracer::take_notes).filter(|notes| !notes.is_empty()) {
            notes.into_iter().for_each(|line| self.log(Level::Warn, line));
        }
        span
    }

    /// Marks `span` as failed if `response`, or the head of it, says so.
    #[inline]
    pub(super) fn judge_span(
        &self,
        now: Instant,
        span: Handle,
        scheme: &Scheme,
        response: &Response,
    ) {
        if span.is_none() || !(response.failed || *scheme == Scheme::HTTP) {
            return;
        }
        let Some(tracer) = &*self.config.tracer.load() else { return };
        if response.failed {
            let business = scheme
                .has_thrift_headers()
                .then(|| scheme.with_headers(&response.args, BusinessError::of));
            let message = business
                .flatten()
                .map_or("the handler answered with an error".into(), |error| error.to_string());
            tracer.fail(now, span, "application-error", &message);
        } else if let Ok(ResponseHead { status, .. }) =
            ResponseHead::decode(&response.args.headers.clone().into_bytes())
        {
            tracer.tag(span, "http.status_code", &status.to_string());
            if status >= 500 {
                tracer.fail(now, span, "http", &format!("status {status}"));
            }
        }
    }

    /// The same for the span of the request `id`.
    #[inline]
    pub(super) fn judge_request(&self, now: Instant, id: RequestId, response: &Response) {
        if response.failed
            && let Some(request) = self.requests.get(&id)
        {
            self.judge_span(now, request.span, &request.scheme, response);
        }
    }

    #[inline]
    pub(super) fn end_span(&mut self, now: Instant, span: Handle, error: Option<&Error>) {
        if !span.is_none()
            && let Some(tracer) = self.tracer.load()
        {
            error.inspect(|error| tracer.fail(now, span, error.code().name(), error.message()));
            tracer.end(now, span);
        }
    }
}
