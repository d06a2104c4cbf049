//! Turns C's pointers into references, and back.

use std::ffi::{CStr, c_char, c_void};
use std::{ptr, slice};

use bytes::Bytes;
use tchannel_core::TransportHeaders;
use tchannel_core::scheme::thrift::Header;

use crate::status::{Failure, getter, guard};

/// Bytes that belong to a handle. Text in them is UTF-8 without a final NUL. `data` is NULL only
/// when `len` is 0. The layout is that of `struct iovec`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct tchannel_bytes_t {
    /// The first byte.
    pub data: *const u8,
    /// The number of bytes.
    pub len: usize,
}

impl Default for tchannel_bytes_t {
    fn default() -> Self {
        Self { data: ptr::null(), len: 0 }
    }
}

impl tchannel_bytes_t {
    pub(crate) fn of(bytes: &(impl AsRef<[u8]> + ?Sized)) -> Self {
        let bytes = bytes.as_ref();
        // An empty slice's pointer is dangling, which Go's collector does not tolerate.
        Self {
            data: if bytes.is_empty() { c"".as_ptr().cast() } else { bytes.as_ptr() },
            len: bytes.len(),
        }
    }
}

/// A transport header, or an application header of a Thrift or an HTTP call.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct tchannel_header_t {
    /// Its key; of length 0 past the last header.
    pub key: tchannel_bytes_t,
    /// Its value.
    pub value: tchannel_bytes_t,
}

impl tchannel_header_t {
    pub(crate) fn of(pair: Option<(&str, &str)>) -> Self {
        let header = |(key, value)| Self {
            key: tchannel_bytes_t::of(key),
            value: tchannel_bytes_t::of(value),
        };
        pair.map(header).unwrap_or_default()
    }
}

/// A pointer that C gave us to pass back, on whatever thread.
#[derive(Clone, Copy)]
pub(crate) struct UserData(*mut c_void);

// SAFETY: we never read through it, and each callback's comment names its thread.
unsafe impl Send for UserData {}
unsafe impl Sync for UserData {}

impl UserData {
    pub fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    pub fn get(self) -> *mut c_void {
        self.0
    }
}

pub(crate) fn required<T>(value: Option<T>, name: &str) -> Result<T, Failure> {
    value.ok_or_else(|| Failure::invalid(format_args!("{name} is NULL")))
}

pub(crate) unsafe fn shared<'a, T>(pointer: *const T, name: &str) -> Result<&'a T, Failure> {
    required(pointer.as_ref(), name)
}

pub(crate) unsafe fn unique<'a, T>(pointer: *mut T, name: &str) -> Result<&'a mut T, Failure> {
    required(pointer.as_mut(), name)
}

/// An out-parameter, which holds zeroes unless the function gets far enough to fill it.
pub(crate) unsafe fn output<'a, T: Default>(
    pointer: *mut T,
    name: &str,
) -> Result<&'a mut T, Failure> {
    if !pointer.is_null() {
        pointer.write(T::default());
    }
    unique(pointer, name)
}

pub(crate) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a str, Failure> {
    required(optional_text(pointer, name)?, name)
}

pub(crate) unsafe fn optional_text<'a>(
    pointer: *const c_char,
    name: &str,
) -> Result<Option<&'a str>, Failure> {
    let text = (!pointer.is_null()).then(|| CStr::from_ptr(pointer).to_str()).transpose();
    text.map_err(|_| Failure::invalid(format_args!("{name} is not UTF-8")))
}

pub(crate) unsafe fn borrowed<'a, T>(
    pointer: *const T,
    len: usize,
    name: &str,
) -> Result<&'a [T], Failure> {
    if len == 0 {
        return Ok(&[]);
    } else if isize::try_from(len).is_err() {
        return Err(Failure::invalid(format_args!("the length of {name} is negative")));
    }
    shared(pointer, name).map(|_| slice::from_raw_parts(pointer, len))
}

pub(crate) unsafe fn copied(
    pointer: *const c_void,
    len: usize,
    name: &str,
) -> Result<Bytes, Failure> {
    borrowed(pointer.cast(), len, name).map(Bytes::copy_from_slice)
}

pub(crate) unsafe fn read_pairs<'a>(
    headers: *const tchannel_header_t,
    count: usize,
) -> Result<Vec<Header<'a>>, Failure> {
    let pair = |tchannel_header_t { key, value }: &tchannel_header_t| {
        Ok((borrowed(key.data, key.len, "a key")?, borrowed(value.data, value.len, "a value")?))
    };
    borrowed(headers, count, "headers")?.iter().map(pair).collect()
}

/// Writes as many of `pairs` as fit, and returns the number of all.
pub(crate) unsafe fn write_pairs(
    pairs: &[Header<'_>],
    headers: *mut tchannel_header_t,
    capacity: usize,
) -> Result<usize, Failure> {
    for (at, (key, value)) in pairs.iter().take(capacity).enumerate() {
        let (key, value) = (tchannel_bytes_t::of(key), tchannel_bytes_t::of(value));
        shared(headers, "headers")
            .map(|_| headers.add(at).write(tchannel_header_t { key, value }))?;
    }
    Ok(pairs.len())
}

pub(crate) unsafe fn set_header(
    headers: &mut TransportHeaders,
    key: *const c_char,
    value: *const c_char,
) -> Result<(), Failure> {
    headers.set(text(key, "key")?, text(value, "value")?);
    Ok(())
}

pub(crate) fn handle<T>(value: T) -> *mut T {
    Box::into_raw(Box::new(value))
}

pub(crate) unsafe fn free<T>(pointer: *mut T) {
    getter(|| {
        drop((!pointer.is_null()).then(|| Box::from_raw(pointer)));
        Ok(())
    });
}

/// Frees a handle of a type that the library also lends out. A lent handle lives on a stack or
/// inside another handle, so freeing it is refused, and only sets the last error.
pub(crate) unsafe fn free_unless_lent<T>(pointer: *mut T, name: &str, is_lent: fn(&T) -> bool) {
    if pointer.as_ref().is_some_and(is_lent) {
        guard(|| {
            Err(Failure::invalid(format_args!("the {name} is borrowed, and cannot be freed")))
        });
    } else {
        free(pointer);
    }
}
