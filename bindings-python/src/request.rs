//! The engine's record of an inbound request, which Python holds until the handler and any tasks
//! that it started have ended.

use std::sync::atomic::{AtomicU8, Ordering};

use pyo3::prelude::*;
use pyo3::types::PyDict;
use tchannel_core::driver::{AfterAnswer, RequestState, inherit};
use tchannel_core::{Parent, Request};

use crate::convert::to_py_dict;
use crate::tracing::SpanContext;

const RUNNING: u8 = 0;
const ANSWERED: u8 = 1;
const CANCELLED: u8 = 2;

/// A request without its headers and body. Its fields become Python objects only when read.
#[pyclass(frozen, module = "tchannel._native")]
pub struct InboundRequest {
    pub inner: Request,
    /// The seed of the engine that received the request.
    engine_seed: u64,
    state: AtomicU8,
}

impl InboundRequest {
    pub fn new(mut inner: Request, engine_seed: u64) -> Self {
        inner.detach();
        Self { inner, engine_seed, state: RUNNING.into() }
    }

    /// What a call inherits from this request. `engine_seed` identifies the engine that makes the
    /// call.
    pub fn as_parent(&self, engine_seed: u64) -> Parent {
        let state = match self.state.load(Ordering::Relaxed) {
            RUNNING => RequestState::Running,
            ANSWERED => RequestState::Answered,
            _ => RequestState::Cancelled,
        };
        inherit(self.inner.as_parent(), state, engine_seed == self.engine_seed, AfterAnswer::Detach)
    }

    pub fn mark_answered(&self) {
        self.state.store(ANSWERED, Ordering::Relaxed);
    }
}

#[pymethods]
impl InboundRequest {
    fn mark_cancelled(&self) {
        self.state.store(CANCELLED, Ordering::Relaxed);
    }

    #[getter]
    fn span(&self) -> SpanContext {
        SpanContext(self.inner.baggage.span())
    }

    #[getter]
    fn running(&self) -> bool {
        self.state.load(Ordering::Relaxed) == RUNNING
    }

    #[getter]
    fn transport<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let head = &self.inner.head;
        let headers = to_py_dict(py, &head.transport)?;
        headers.set_item("as", head.scheme.0.as_str())?;
        headers.set_item("cn", head.caller.as_str())?;
        Ok(headers)
    }
}
