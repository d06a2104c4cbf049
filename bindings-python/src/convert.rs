//! Converts bytes, times and names between Python's types and the engine's.

use std::time::Duration;

use bytes::{Buf, Bytes};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyByteArray, PyBytes, PyDict, PyMemoryView, PyString};
use tchannel_core::{Name, Payload, TransportHeaders, duration_from};

use crate::errors::value_error;

/// The unit of every time in the Python API.
pub const SECOND: Duration = Duration::from_secs(1);

/// A `bytes` object is immutable, so the engine borrows its memory. Other types are copied. `what`
/// names the value in the error.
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

pub fn to_py_bytes(py: Python<'_>, mut payload: Payload) -> PyResult<Bound<'_, PyBytes>> {
    if payload.chunk().len() == payload.len() {
        return Ok(PyBytes::new(py, payload.chunk()));
    }
    PyBytes::new_with(py, payload.len(), |into| {
        payload.copy_to_slice(into);
        Ok(())
    })
}

pub fn to_py_dict<'py>(
    py: Python<'py>,
    headers: &TransportHeaders,
) -> PyResult<Bound<'py, PyDict>> {
    let dict = PyDict::new(py);
    headers.iter().try_for_each(|(key, value)| dict.set_item(key, value))?;
    Ok(dict)
}

pub fn to_timeout(seconds: Option<f64>) -> PyResult<Option<Duration>> {
    seconds
        .map(|seconds| duration_from("timeout", seconds, SECOND).map_err(value_error))
        .transpose()
}

pub fn to_names(peers: Vec<String>) -> Vec<Name> {
    peers.into_iter().map(Into::into).collect()
}

/// Returns `text` as one line without control characters, which is safe to log.
#[pyfunction]
pub fn printable(text: &Bound<'_, PyString>) -> String {
    tchannel_core::text::printable(&text.to_string_lossy()).into_owned()
}
