//! The handlers of a managed channel: registering them, and running them on its thread or its pool.

use std::ffi::{c_char, c_void};
use std::sync::Arc;
use std::time::Instant;

use tchannel_rs::{BoxError, Raw, Request, Response, internal};
use tokio::sync::{Semaphore, oneshot};
use tokio_util::task::TaskTracker;

use crate::channel::tchannel_channel_t;
use crate::pointers::{UserData, deref, new_handle, non_null, optional_utf8, utf8};
use crate::request::{RequestSource, tchannel_request_t};
use crate::status::{Failure, guard, tchannel_status_t};

/// Handles a request. The handler owns `request` until it answers with `tchannel_request_respond`,
/// `tchannel_request_respond_with` or `tchannel_request_fail`, which it may do after returning.
/// `tchannel_config_set_handler_threads` says which thread runs it.
pub type tchannel_handler_fn =
    Option<unsafe extern "C" fn(request: *mut tchannel_request_t, user_data: *mut c_void)>;

/// Runs a C handler on the channel's thread, or on its pool if it has handler threads.
pub(crate) struct HandlerRunner {
    handler: unsafe extern "C" fn(*mut tchannel_request_t, *mut c_void),
    user_data: UserData,
    handler_permits: Option<(Arc<Semaphore>, TaskTracker)>,
}

impl HandlerRunner {
    pub fn run(
        &self,
        request: tchannel_request_t,
    ) -> impl Future<Output = Result<(), BoxError>> + use<> {
        let (handler, user_data, handler_permits) =
            (self.handler, self.user_data, self.handler_permits.clone());
        let context = match &request.source {
            RequestSource::Channel(context, _) => handler_permits.as_ref().map(|_| context.clone()),
            RequestSource::Engine(_) => None,
        };
        // SAFETY: the program gave this handler, which owns the request from here on.
        let run = move || unsafe { handler(new_handle(request), user_data.get()) };
        async move {
            if let Some(((permits, callbacks), context)) = handler_permits.zip(context) {
                let (permit, mut turn) =
                    (permits.acquire_owned().await?, internal::take_turn(&context));
                if context.deadline() <= Instant::now() {
                    // The channel is about to answer that the request has timed out.
                    drop((permit, turn));
                    return std::future::pending().await;
                }
                callbacks.spawn_blocking(move || {
                    turn.iter_mut().for_each(|turn| turn.begin(Instant::now()));
                    run();
                    drop((permit, turn));
                });
            } else {
                run();
            }
            Ok(())
        }
    }
}

impl tchannel_channel_t {
    pub(crate) fn runner(
        &self,
        handler: tchannel_handler_fn,
        user_data: *mut c_void,
    ) -> Result<HandlerRunner, Failure> {
        let handler_permits =
            self.handler_permits.clone().map(|permits| (permits, self.thread.callbacks.clone()));
        Ok(HandlerRunner {
            handler: non_null(handler, "handler")?,
            user_data: UserData::new(user_data),
            handler_permits,
        })
    }

    pub(crate) unsafe fn scheme(
        &self,
        service: *const c_char,
        name: &str,
    ) -> Result<Raw<'_>, Failure> {
        let service = optional_utf8(service, "service")?.unwrap_or(self.channel.name());
        Ok(self.channel.scheme(name).for_service(service))
    }

    pub(crate) unsafe fn register(
        &self,
        service: *const c_char,
        route: Option<(&str, &str)>,
        handler: tchannel_handler_fn,
        user_data: *mut c_void,
    ) -> Result<(), Failure> {
        let runner = self.runner(handler, user_data)?;
        let serve = move |request: Request| {
            let (sender, answer) = oneshot::channel();
            let Request { body, headers, context, .. } = request;
            let source = RequestSource::Channel(context, Some(sender));
            let run = runner.run(tchannel_request_t { headers, body, source, stream: None });
            async move {
                run.await?;
                Ok::<Response, BoxError>(internal::from_answer(answer.await?.map(Into::into))?)
            }
        };
        let scheme = self.scheme(service, route.map_or("raw", |(scheme, _)| scheme))?;
        match route {
            Some((_, endpoint)) => scheme.register(endpoint, serve),
            None => scheme.register_fallback(serve),
        }
        .map_err(Failure::invalid)
    }
}

/// Serves `endpoint` in `scheme` ("raw", "json" or any other) with `handler`, replacing any earlier
/// handler. The optional `service` is by default the channel's own. The optional `user_data` must
/// last until the channel is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_register(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    scheme: *const c_char,
    endpoint: *const c_char,
    handler: tchannel_handler_fn,
    user_data: *mut c_void,
) -> tchannel_status_t {
    guard(|| {
        let route = (utf8(scheme, "scheme")?, utf8(endpoint, "endpoint")?);
        deref(channel, "channel")?.register(service, Some(route), handler, user_data)
    })
}

/// As `tchannel_channel_register`, for every endpoint that has no handler of its own, in any scheme.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_register_fallback(
    channel: *const tchannel_channel_t,
    service: *const c_char,
    handler: tchannel_handler_fn,
    user_data: *mut c_void,
) -> tchannel_status_t {
    guard(|| deref(channel, "channel")?.register(service, None, handler, user_data))
}
