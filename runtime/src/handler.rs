//! Erases the types of a program's handlers. Each request becomes a [`Job`]: a future that runs the
//! handler, catches its panic, and sends the outcome to the driver.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tchannel_core::Args;

use crate::body::BodySource;
use crate::driver::{BodyReader, Command, Pipe};
use crate::middleware::MiddlewareStack;
use crate::{Body, BoxError, Context, Error, Request, Response};

/// Answers one request. None of the program's code runs before it is polled.
pub(crate) type Job = BoxFuture<'static, ()>;

/// Makes the job for a request. Only a streamed request has a pipe.
pub(crate) type Handler = Box<dyn Fn(Context, Args, Option<Arc<Pipe>>) -> Job + Send>;

pub(crate) fn boxed<F, Fut>(handler: F) -> Handler
where
    F: Fn(Request) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Response, BoxError>> + Send + 'static,
{
    let handler = Arc::new(handler);
    Box::new(move |context, args, _| {
        let handler = Arc::clone(&handler);
        job(context.clone(), async move {
            let (body, headers) = (args.body.into_bytes(), args.headers.into_bytes());
            handler(Request { body, headers, context }).await
        })
    })
}

pub(crate) fn boxed_stream<F, Fut>(stack: MiddlewareStack<Request, BoxError>, handler: F) -> Handler
where
    F: Fn(Request<Body>) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Response<Body>, BoxError>> + Send + 'static,
{
    let handler = Arc::new(handler);
    Box::new(move |context, args, pipe| {
        let (handler, pipe, stack) =
            (Arc::clone(&handler), pipe.unwrap_or_default(), stack.clone());
        job(context.clone(), async move {
            let (id, commands) = (context.id(), context.commands().clone());
            let body = Body(BodySource::Inbound(BodyReader::new(
                Arc::clone(&pipe),
                commands.clone(),
                false,
            )));
            let head =
                Request { body: Default::default(), headers: args.headers.into_bytes(), context };
            let run =
                move |Request { headers, context, .. }| handler(Request { body, headers, context });
            let Response { mut body, headers, transport } = stack.around_stream(head, run).await?;
            if let Some(body) = body.take_buffered() {
                return Ok(Response { body, headers, transport });
            }
            let head = Response { body: Default::default(), headers, transport };
            commands.send(Command::StartResponse(id, head.into_core(false)));
            pipe.send(&commands, body).await?;
            Ok(Response::default())
        })
    })
}

#[inline]
fn job(
    context: Context,
    run: impl Future<Output = Result<Response, BoxError>> + Send + 'static,
) -> Job {
    let task = AssertUnwindSafe(run).catch_unwind().map(move |outcome| {
        let failed = |cause| Command::HandlerFailed(context.id(), cause);
        context.commands().send(match outcome.map(|outcome| outcome.map_err(Error::from_boxed)) {
            Ok(Ok(response)) => Command::Answer(context.id(), Ok(response.into_core(false))),
            Ok(Err(error)) if error.is_handler_failure() => failed(error.to_string()),
            Ok(Err(error)) => Command::Answer(context.id(), error.into_answer()),
            Err(panic) => failed(format!("panic: {}", panic_text(&*panic))),
        });
    });
    Box::pin(task)
}

pub(crate) fn panic_text(panic: &dyn Any) -> &str {
    let text = panic.downcast_ref::<&str>().copied();
    text.or_else(|| panic.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message")
}
