//! The managed level: a channel with a thread and sockets of its own.

use std::collections::HashMap;
use std::ffi::{CString, c_char, c_void};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;
use std::{future, ptr};

use tchannel_core::ErrorCode;
use tchannel_rs::{BoxError, Channel, Raw, Request, Response, internal};
use tokio::sync::{Semaphore, oneshot};
use tokio_util::task::TaskTracker;

use crate::call::tchannel_call_t;
use crate::config::tchannel_config_t;
use crate::pointers::{UserData, free, handle, optional_text, output, required, shared, text};
use crate::request::{Answer, Origin, tchannel_request_t};
use crate::response::{APPLICATION_ERROR, tchannel_response_t};
use crate::status::{Failure, TCHANNEL_OK, c_line, getter, guard, tchannel_status_t};
use crate::thread::{ChannelThread, Waiter, in_callback};

/// Handles a request, and owns it until it answers with `tchannel_request_respond`,
/// `tchannel_request_respond_with` or `tchannel_request_fail`. It may do so after it has returned.
/// `tchannel_config_set_handler_threads` says where it runs.
pub type tchannel_handler_fn =
    Option<unsafe extern "C" fn(request: *mut tchannel_request_t, user_data: *mut c_void)>;

/// Takes the outcome of a call, on the channel's thread, and must not block. `response` is set for
/// `TCHANNEL_OK` and `TCHANNEL_APPLICATION_ERROR`, and otherwise NULL; `message` is never NULL. Both
/// last until it returns.
pub type tchannel_response_fn = Option<
    unsafe extern "C" fn(
        status: tchannel_status_t,
        response: *const tchannel_response_t,
        message: *const c_char,
        user_data: *mut c_void,
    ),
>;

/// A client and a server for one service.
pub struct tchannel_channel_t {
    pub(crate) channel: Channel,
    host_port: OnceLock<CString>,
    /// One permit for each handler thread, if there are any.
    pool: Option<Arc<Semaphore>>,
    cancellers: Arc<Cancellers>,
    thread: ChannelThread,
}

/// The calls whose ids were asked for. Dropping a sender cancels its call.
#[derive(Default)]
struct Cancellers {
    last_id: AtomicU64,
    senders: Mutex<HashMap<u64, oneshot::Sender<()>>>,
}

impl Cancellers {
    fn senders(&self) -> MutexGuard<'_, HashMap<u64, oneshot::Sender<()>>> {
        self.senders.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs a C handler on the thread that the channel's options ask for.
pub(crate) struct Runner {
    handler: unsafe extern "C" fn(*mut tchannel_request_t, *mut c_void),
    user_data: UserData,
    pool: Option<(Arc<Semaphore>, TaskTracker)>,
}

impl Runner {
    pub fn run(
        &self,
        request: tchannel_request_t,
    ) -> impl Future<Output = Result<(), BoxError>> + use<> {
        let (handler, user_data, pool) = (self.handler, self.user_data, self.pool.clone());
        // SAFETY: the program gave this handler, which owns the request from here on.
        let run = move || unsafe { handler(handle(request), user_data.get()) };
        async move {
            if let Some((permits, callbacks)) = pool {
                let permit = permits.acquire_owned().await?;
                callbacks.spawn_blocking(move || (run(), permit));
            } else {
                run();
            }
            Ok(())
        }
    }
}

impl tchannel_channel_t {
    pub(crate) fn waiter(&self) -> Waiter {
        self.thread.waiter.clone()
    }

    pub(crate) fn runner(
        &self,
        handler: tchannel_handler_fn,
        user_data: *mut c_void,
    ) -> Result<Runner, Failure> {
        let pool = self.pool.clone().map(|permits| (permits, self.thread.callbacks.clone()));
        Ok(Runner {
            handler: required(handler, "handler")?,
            user_data: UserData::new(user_data),
            pool,
        })
    }

    pub(crate) unsafe fn scheme(
        &self,
        service: *const c_char,
        name: &str,
    ) -> Result<Raw<'_>, Failure> {
        let service = optional_text(service, "service")?.unwrap_or(self.channel.name());
        Ok(self.channel.scheme(name).for_service(service))
    }

    fn send(&self, call: &tchannel_call_t) -> impl Future<Output = Answer> + use<> {
        let sent = internal::send(&self.channel, call.core.clone(), call.context.clone());
        async { internal::into_answer(sent.await).map(Into::into) }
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
            let origin = Origin::Channel(context, Some(sender));
            let run = runner.run(tchannel_request_t { headers, body, origin, exchange: None });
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

/// Starts a channel and its thread. It does not survive fork(): make it in the child.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_new(
    config: *const tchannel_config_t,
    channel: *mut *mut tchannel_channel_t,
) -> tchannel_status_t {
    guard(|| {
        let (made, config) = (output(channel, "channel")?, shared(config, "config")?);
        let (thread, channel) = ChannelThread::start(config)?;
        let pool =
            (config.handler_threads > 0).then(|| Arc::new(Semaphore::new(config.handler_threads)));
        let (host_port, cancellers) = Default::default();
        *made = handle(tchannel_channel_t { channel, host_port, pool, cancellers, thread });
        Ok(())
    })
}

/// Cancels whatever still runs, waits for every callback to return, and frees `channel`, which no
/// other thread may be using. From a callback it does not wait, and others may still follow.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_free(channel: *mut tchannel_channel_t) {
    // Callbacks may use the channel until they return.
    guard(|| {
        channel.as_ref().inspect(|channel| channel.thread.stop());
        Ok(())
    });
    free(channel);
}

/// Stops listening, declines new calls, and waits for running ones for up to "drain_timeout". From
/// a callback it starts this and does not wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_close(
    channel: *const tchannel_channel_t,
) -> tchannel_status_t {
    close(channel, None)
}

/// As `tchannel_channel_close`, but cancels what still runs after `timeout`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_close_within(
    channel: *const tchannel_channel_t,
    timeout: u32,
) -> tchannel_status_t {
    close(channel, Some(Duration::from_millis(timeout.into())))
}

unsafe fn close(
    channel: *const tchannel_channel_t,
    timeout: Option<Duration>,
) -> tchannel_status_t {
    guard(|| {
        let tchannel_channel_t { channel, thread, .. } = shared(channel, "channel")?;
        internal::start_closing(channel, timeout);
        if in_callback() { Ok(()) } else { thread.waiter.wait(|| channel.closed()) }
    })
}

/// Waits until a callback or another thread has closed the channel, and its drain is over. Not from a
/// callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_wait(
    channel: *const tchannel_channel_t,
) -> tchannel_status_t {
    guard(|| {
        let tchannel_channel_t { channel, thread, .. } = shared(channel, "channel")?;
        if in_callback() {
            return Err(Failure::invalid("a callback cannot wait for a channel to close"));
        }
        thread.waiter.wait(|| channel.closed())
    })
}

/// Serves `endpoint` in `scheme` ("raw", "json" or any other) with `handler`, in place of any earlier
/// one. The optional `service` is by default the channel's own. The optional `user_data` must last
/// until the channel is freed.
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
        let route = (text(scheme, "scheme")?, text(endpoint, "endpoint")?);
        shared(channel, "channel")?.register(service, Some(route), handler, user_data)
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
    guard(|| shared(channel, "channel")?.register(service, None, handler, user_data))
}

/// Listens on "host:port". No host means loopback, and port 0 any free port. Once the channel is
/// closing it is `TCHANNEL_DECLINED`. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_listen(
    channel: *const tchannel_channel_t,
    address: *const c_char,
) -> tchannel_status_t {
    guard(|| {
        let (channel, address) = (shared(channel, "channel")?, text(address, "address")?);
        let bound = channel.thread.waiter.wait(|| channel.channel.listen(address))??;
        channel.host_port.get_or_init(|| c_line(&bound));
        Ok(())
    })
}

/// The "host:port" that the channel listens on, or NULL if it does not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_host_port(
    channel: *const tchannel_channel_t,
) -> *const c_char {
    getter(|| {
        Ok(shared(channel, "channel")?.host_port.get().map_or(ptr::null(), |text| text.as_ptr()))
    })
}

/// Makes a call and waits for it. For `TCHANNEL_OK` and `TCHANNEL_APPLICATION_ERROR` it sets
/// `response`, which the caller frees; otherwise it sets it to NULL. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_call(
    channel: *const tchannel_channel_t,
    call: *const tchannel_call_t,
    response: *mut *mut tchannel_response_t,
) -> tchannel_status_t {
    guard(|| {
        let (response, channel, call) =
            (output(response, "response")?, shared(channel, "channel")?, shared(call, "call")?);
        let answer = channel.thread.waiter.wait(|| channel.send(call))??;
        let checked = answer.check();
        *response = answer.into_handle();
        checked
    })
}

/// Starts a call. If this succeeds, `callback` runs exactly once, perhaps before this returns.
/// `user_data` is optional, and so is `id`, which is set to the call's for `tchannel_channel_cancel`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_call_async(
    channel: *const tchannel_channel_t,
    call: *const tchannel_call_t,
    callback: tchannel_response_fn,
    user_data: *mut c_void,
    id: *mut u64,
) -> tchannel_status_t {
    guard(|| {
        let (channel, call) = (shared(channel, "channel")?, shared(call, "call")?);
        let user_data = required(callback, "callback").map(|_| UserData::new(user_data))?;
        let deliver = move |answer| call_back(callback, user_data, answer);
        // On its own thread the channel cannot end meanwhile, which would run the callback in here.
        if id.is_null()
            && call.context.is_none()
            && channel.thread.is_current()
            && internal::takes_callbacks(&channel.channel)
        {
            let call = Box::new(call.core.clone());
            internal::send_with_callback(&channel.channel, call, move |answer| {
                deliver(answer.map(Into::into))
            });
            return Ok(());
        }
        let mut cancellable = (!id.is_null()).then(|| {
            let (cancellers, (sender, receiver)) =
                (Arc::clone(&channel.cancellers), oneshot::channel());
            let key = cancellers.last_id.fetch_add(1, Ordering::Relaxed) + 1;
            cancellers.senders().insert(key, sender);
            id.write(key);
            (cancellers, key, receiver)
        });
        let sent = channel.send(call);
        channel.thread.spawn(async move {
            let cancelled = async {
                match &mut cancellable {
                    Some((_, _, receiver)) => _ = receiver.await,
                    None => future::pending().await,
                }
            };
            let answer = tokio::select! {
                biased;
                answer = sent => answer,
                () = cancelled => Err(ErrorCode::Cancelled.with("the call was cancelled")),
            };
            if let Some((cancellers, key, _)) = cancellable {
                cancellers.senders().remove(&key);
            }
            deliver(answer);
        });
        Ok(())
    })
}

#[inline]
unsafe fn call_back(callback: tchannel_response_fn, user_data: UserData, answer: Answer) {
    let Some(callback) = callback else { return };
    match answer.map_err(Failure::from) {
        Ok(response) if response.status() == TCHANNEL_OK => {
            callback(TCHANNEL_OK, &response, c"".as_ptr(), user_data.get())
        }
        Ok(response) => {
            let message = c_line(APPLICATION_ERROR);
            callback(response.status(), &response, message.as_ptr(), user_data.get())
        }
        Err(Failure { status, message }) => {
            callback(status, ptr::null(), message.as_ptr(), user_data.get())
        }
    }
}

/// Cancels a call of `tchannel_channel_call_async`, whose callback then gets `TCHANNEL_CANCELLED`.
/// It does nothing to a call that has ended.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_cancel(
    channel: *const tchannel_channel_t,
    id: u64,
) -> tchannel_status_t {
    guard(|| {
        shared(channel, "channel").map(|channel| drop(channel.cancellers.senders().remove(&id)))
    })
}

/// Checks that `peer` answers within `timeout`. Not from a channel's thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_channel_ping(
    channel: *const tchannel_channel_t,
    peer: *const c_char,
    timeout: u32,
) -> tchannel_status_t {
    guard(|| {
        let (tchannel_channel_t { channel, thread, .. }, peer) =
            (shared(channel, "channel")?, text(peer, "peer")?);
        thread.waiter.wait(|| channel.ping(peer, Duration::from_millis(timeout.into())))??;
        Ok(())
    })
}
