//! Events as tuples. Each starts with the name of the driver's method that takes the rest.

use std::mem;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Instant;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{IntoPyObjectExt, intern};
use tchannel_core::{Event, Level, Lookup, Parent, Request, Response, TransportHeaders};

use crate::convert::{exception, from_payload};

const RUNNING: u8 = 0;
const ANSWERED: u8 = 1;
const CANCELLED: u8 = 2;

/// An inbound call, less its arguments. Its fields become Python objects only when they are read.
#[pyclass(frozen, module = "tchannel._native")]
pub struct Inbound {
    pub request: Request,
    engine: u64,
    state: AtomicU8,
}

impl Inbound {
    /// What a call on the engine with the seed `engine` inherits. A task that outlives its handler
    /// keeps only the trace and the baggage.
    pub fn as_parent(&self, engine: u64) -> Parent {
        let parent = self.request.as_parent();
        match self.state.load(Ordering::Relaxed) {
            ANSWERED => {
                Parent { tracing: parent.tracing, baggage: parent.baggage, ..Parent::default() }
            }
            state => Parent {
                request: parent.request.filter(|_| engine == self.engine),
                cancelled: state == CANCELLED,
                ..parent
            },
        }
    }

    pub fn mark_answered(&self) {
        self.state.store(ANSWERED, Ordering::Relaxed);
    }
}

#[pymethods]
impl Inbound {
    fn mark_cancelled(&self) {
        self.state.store(CANCELLED, Ordering::Relaxed);
    }

    #[getter]
    fn span(&self) -> crate::tracing::Span {
        crate::tracing::Span(self.request.baggage.span())
    }

    #[getter]
    fn running(&self) -> bool {
        self.state.load(Ordering::Relaxed) == RUNNING
    }

    #[getter]
    fn transport<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let head = &self.request.head;
        let headers = to_dict(py, &head.transport)?;
        headers.set_item("as", head.scheme.0.as_str())?;
        headers.set_item("cn", head.caller.as_str())?;
        Ok(headers)
    }
}

fn to_dict<'py>(py: Python<'py>, headers: &TransportHeaders) -> PyResult<Bound<'py, PyDict>> {
    let dict = PyDict::new(py);
    headers.iter().try_for_each(|(key, value)| dict.set_item(key, value))?;
    Ok(dict)
}

fn to_answer(py: Python<'_>, response: Response) -> PyResult<Bound<'_, PyTuple>> {
    let Response { failed, args, transport } = response;
    let transport = (!transport.0.is_empty()).then(|| to_dict(py, &transport)).transpose()?;
    let (headers, body) = (from_payload(py, args.headers)?, from_payload(py, args.body)?);
    (u8::from(failed), headers, body, transport).into_pyobject(py)
}

pub fn to_python<'py>(
    py: Python<'py>,
    event: Event,
    engine: u64,
    now: Instant,
) -> PyResult<Bound<'py, PyTuple>> {
    macro_rules! event {
        ($method:literal $(, $argument:expr)*) => {
            (intern!(py, $method), PyTuple::new::<Bound<'_, PyAny>, _>(py, [$($argument.into_bound_py_any(py)?),*])?).into_pyobject(py)
        };
    }
    match event {
        Event::Request(mut request) => {
            let args = mem::take(&mut request.args);
            let (id, handler, timeout) = (request.id.0, request.handler.0, request.deadline - now);
            let names = [&request.head.service, &request.endpoint, &request.peer];
            let [service, endpoint, peer] = names.map(|name| pyo3::types::PyString::new(py, name));
            let inbound = Inbound { request, engine, state: RUNNING.into() };
            let (headers, body) = (from_payload(py, args.headers)?, from_payload(py, args.body)?);
            event!(
                "request",
                id,
                handler,
                inbound,
                service,
                endpoint,
                peer,
                timeout.as_secs_f64(),
                headers,
                body
            )
        }
        Event::Response(id, Ok(response)) => event!("response", id.0, to_answer(py, response)?),
        Event::Head(id, response) => event!("head", id.0, to_answer(py, response)?),
        Event::Chunk(id, chunk) => event!("chunk", id.0, from_payload(py, chunk)?),
        Event::End(id) => event!("end", id.0),
        Event::Writable(id) => event!("writable", id.0),
        Event::Response(id, Err(error)) => event!("failure", id.0, exception(py, &error)?),
        Event::Cancelled(id, error) => event!("cancelled", id.0, exception(py, &error)?),
        Event::Connect(id, address, name) => {
            event!("connect", id.0, address.host, address.port, name)
        }
        Event::Lookup(id, Lookup::File(path)) => event!("lookup", id.0, true, path),
        Event::Lookup(id, Lookup::Host(host)) => event!("lookup", id.0, false, host),
        Event::PauseReading(id) => event!("reading", id.0, false),
        Event::ResumeReading(id) => event!("reading", id.0, true),
        Event::Shutdown(id) => event!("shutdown", id.0),
        Event::Close(id) => event!("close", id.0),
        Event::Log(level, line) => {
            let level = match level {
                Level::Debug => 10,
                Level::Warn => 30,
                Level::Error => 40,
            };
            event!("log", level, line)
        }
        Event::Closed => event!("closed"),
    }
}
