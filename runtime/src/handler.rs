//! Runs a handler as a task, and sends its outcome to the driver.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tchannel_core::Args;
use tokio::task::AbortHandle;

use crate::driver::Command;
use crate::{BoxError, Context, Error, Request, Response};

/// Spawns the task that answers one request.
pub(crate) type Handler = Box<dyn Fn(Context, Args) -> AbortHandle + Send>;

pub(crate) fn boxed<F, Fut>(handler: F) -> Handler
where
    F: Fn(Request) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Response, BoxError>> + Send + 'static,
{
    let handler = Arc::new(handler);
    Box::new(move |context, args| {
        let handler = Arc::clone(&handler);
        let task = async move {
            let (body, headers) = (args.body.into_bytes(), args.headers.into_bytes());
            let request = Request { body, headers, context: context.clone() };
            let outcome = AssertUnwindSafe(async { handler(request).await }).catch_unwind().await;
            let failed = |cause| Command::HandlerFailed(context.id(), cause);
            context.commands().send(match outcome {
                Ok(Ok(response)) => Command::Answer(context.id(), Ok(response.into_core(false))),
                Ok(Err(error)) => match error.downcast::<Error>() {
                    Ok(error) if error.is_foreign() => failed(error.to_string()),
                    Ok(error) => Command::Answer(context.id(), error.into_answer()),
                    Err(other) => failed(other.to_string()),
                },
                Err(panic) => failed(format!("panic: {}", panic_text(&*panic))),
            });
        };
        tokio::spawn(task).abort_handle()
    })
}

fn panic_text(panic: &dyn Any) -> &str {
    let text = panic.downcast_ref::<&str>().copied();
    text.or_else(|| panic.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message")
}
