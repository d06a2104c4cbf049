//! Bytes, times and errors between Python and the engine.

use std::time::Duration;

use bytes::{Buf, Bytes};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView, PyString};
use tchannel_core::{Error, Payload, TransportHeaders, duration_from};

pub const SECOND: Duration = Duration::from_secs(1);

/// A `bytes` object cannot change, so the engine refers to it. Anything else is copied.
pub fn to_bytes(value: &Bound<'_, PyAny>, what: &str) -> PyResult<Bytes> {
    if let Ok(bytes) = value.cast::<PyBytes>() {
        Ok(match bytes.as_bytes() {
            [] => Bytes::new(),
            _ => Bytes::from_owner(PyBackedBytes::from(bytes.clone())),
        })
    } else if value.is_none() {
        Ok(Bytes::new())
    } else if let Ok(text) = value.cast::<PyString>() {
        to_bytes(text.encode_utf8()?.as_any(), what)
    } else if value.is_instance_of::<PyByteArray>() || value.is_instance_of::<PyMemoryView>() {
        to_bytes(&value.py().get_type::<PyBytes>().call1((value,))?, what)
    } else {
        let kind = value.get_type().name()?;
        Err(PyTypeError::new_err(format!("{what} must be bytes or str, not {kind}")))
    }
}

pub fn from_payload(py: Python<'_>, mut payload: Payload) -> PyResult<Bound<'_, PyBytes>> {
    if payload.chunk().len() == payload.len() {
        return Ok(PyBytes::new(py, payload.chunk()));
    }
    PyBytes::new_with(py, payload.len(), |into| {
        payload.copy_to_slice(into);
        Ok(())
    })
}

pub type Pairs = Option<Vec<(String, String)>>;

pub fn to_transport(pairs: Pairs) -> TransportHeaders {
    TransportHeaders(pairs.into_iter().flatten().map(|(k, v)| (k.into(), v.into())).collect())
}

pub fn to_timeout(seconds: Option<f64>) -> PyResult<Option<Duration>> {
    seconds
        .map(|seconds| duration_from("timeout", seconds, SECOND).map_err(value_error))
        .transpose()
}

pub fn value_error(error: Error) -> PyErr {
    PyValueError::new_err(error.to_string())
}

/// The `tchannel.errors` exception for `error`.
pub fn exception<'py>(py: Python<'py>, error: &Error) -> PyResult<Bound<'py, PyAny>> {
    py.import("tchannel.errors")?.call_method1(
        "_from_engine",
        (error.code().number(), error.message(), !error.code().is_passed_on()),
    )
}

pub fn raise(py: Python<'_>, error: &Error) -> PyErr {
    exception(py, error).map_or_else(|failure| failure, PyErr::from_value)
}

/// A request's application headers in `scheme`, with one more.
#[pyfunction]
pub fn set_header<'py>(
    scheme: &str,
    headers: &Bound<'py, PyAny>,
    key: &str,
    value: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyBytes>> {
    let (mut all, scheme) =
        (to_bytes(headers, "headers")?.into(), tchannel_core::Scheme::from(scheme));
    scheme.set_header(&mut all, key, &to_bytes(value, "a header's value")?).map_err(value_error)?;
    from_payload(headers.py(), all)
}

/// `text` as one line without control characters.
#[pyfunction]
pub fn printable(text: &Bound<'_, PyString>) -> String {
    tchannel_core::text::printable(&text.to_string_lossy()).into_owned()
}
