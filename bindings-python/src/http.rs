//! The heads of HTTP messages.

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use tchannel_core::scheme::http::{RequestHead, ResponseHead};
use tchannel_core::scheme::thrift::Header;

use crate::convert::value_error;

type Pairs = Vec<(PyBackedBytes, PyBackedBytes)>;

fn borrowed(pairs: &Pairs) -> Vec<Header<'_>> {
    pairs.iter().map(|(name, value)| (&**name, &**value)).collect()
}

#[pyfunction]
pub fn encode_http_request<'py>(
    py: Python<'py>,
    method: &[u8],
    url: &[u8],
    headers: Pairs,
) -> PyResult<Bound<'py, PyBytes>> {
    let head = RequestHead { method, url, headers: borrowed(&headers) };
    Ok(PyBytes::new(py, &head.encode().map_err(value_error)?))
}

#[pyfunction]
pub fn decode_http_request(data: &[u8]) -> PyResult<(&[u8], &[u8], Vec<Header<'_>>)> {
    let RequestHead { method, url, headers } = RequestHead::decode(data).map_err(value_error)?;
    Ok((method, url, headers))
}

#[pyfunction]
pub fn encode_http_response<'py>(
    py: Python<'py>,
    status: u16,
    reason: &[u8],
    headers: Pairs,
) -> PyResult<Bound<'py, PyBytes>> {
    let head = ResponseHead { status, reason, headers: borrowed(&headers) };
    Ok(PyBytes::new(py, &head.encode().map_err(value_error)?))
}

#[pyfunction]
pub fn decode_http_response(data: &[u8]) -> PyResult<(u16, &[u8], Vec<Header<'_>>)> {
    let ResponseHead { status, reason, headers } =
        ResponseHead::decode(data).map_err(value_error)?;
    Ok((status, reason, headers))
}
