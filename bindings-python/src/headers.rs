//! Encodes and decodes arg2 of a message: Thrift's application headers, the business errors that
//! travel in them, and the heads of HTTP messages.

use std::collections::BTreeMap;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyDict, PyString};
use tchannel_core::scheme::http::{RequestHead, ResponseHead};
use tchannel_core::scheme::thrift::{self as scheme, BusinessError, Header};

use crate::convert::{to_bytes, to_py_bytes};
use crate::errors::value_error;

/// Bytes that are not UTF-8 become lone surrogates in a `str`, and survive a round trip.
const SURROGATE_ESCAPE: (&str, &str) = ("utf-8", "surrogateescape");

#[pyfunction]
pub fn encode_thrift_headers<'py>(
    py: Python<'py>,
    headers: Vec<(Bound<'py, PyString>, Bound<'py, PyString>)>,
) -> PyResult<Bound<'py, PyBytes>> {
    let bytes = |text: &Bound<'py, PyString>| {
        text.call_method1(intern!(py, "encode"), SURROGATE_ESCAPE)?
            .extract::<PyBackedBytes>()
            .map_err(PyErr::from)
    };
    let pairs = headers.iter().map(|(key, value)| Ok((bytes(key)?, bytes(value)?)));
    let encoded = scheme::encode_headers(pairs.collect::<PyResult<Vec<_>>>()?);
    Ok(PyBytes::new(py, &encoded.map_err(value_error)?))
}

#[pyfunction]
pub fn decode_thrift_headers<'py>(py: Python<'py>, data: &[u8]) -> PyResult<Bound<'py, PyDict>> {
    let text = |bytes| match str::from_utf8(bytes) {
        Ok(text) => Ok(PyString::new(py, text).into_any()),
        Err(_) => PyBytes::new(py, bytes).call_method1("decode", SURROGATE_ESCAPE),
    };
    let headers = PyDict::new(py);
    for (key, value) in scheme::decode_headers(data).map_err(value_error)? {
        headers.set_item(text(key)?, text(value)?)?;
    }
    Ok(headers)
}

#[pyfunction]
pub fn encode_business_error(
    py: Python<'_>,
    code: i32,
    message: String,
    extra: BTreeMap<String, String>,
) -> PyResult<Bound<'_, PyBytes>> {
    let mut error = BusinessError::new(code, message);
    error.extra = extra;
    Ok(PyBytes::new(py, &error.encode().map_err(value_error)?))
}

#[pyfunction]
pub fn decode_business_error(headers: &[u8]) -> Option<(i32, String, BTreeMap<String, String>)> {
    let error = BusinessError::of(&scheme::decode_headers(headers).ok()?)?;
    Some((error.code, error.message, error.extra))
}

/// Returns a request's encoded application headers with `key` set to `value`.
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
    to_py_bytes(headers.py(), all)
}

type HttpHeaders = Vec<(PyBackedBytes, PyBackedBytes)>;

fn borrow_headers(pairs: &HttpHeaders) -> Vec<Header<'_>> {
    pairs.iter().map(|(name, value)| (&**name, &**value)).collect()
}

#[pyfunction]
pub fn encode_http_request<'py>(
    py: Python<'py>,
    method: &[u8],
    url: &[u8],
    headers: HttpHeaders,
) -> PyResult<Bound<'py, PyBytes>> {
    let head = RequestHead { method, url, headers: borrow_headers(&headers) };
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
    headers: HttpHeaders,
) -> PyResult<Bound<'py, PyBytes>> {
    let head = ResponseHead { status, reason, headers: borrow_headers(&headers) };
    Ok(PyBytes::new(py, &head.encode().map_err(value_error)?))
}

#[pyfunction]
pub fn decode_http_response(data: &[u8]) -> PyResult<(u16, &[u8], Vec<Header<'_>>)> {
    let ResponseHead { status, reason, headers } =
        ResponseHead::decode(data).map_err(value_error)?;
    Ok((status, reason, headers))
}
