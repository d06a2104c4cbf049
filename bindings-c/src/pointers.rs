//! Checked conversions between C's pointers and Rust's references, slices and boxes.
//!
//! Each `name` is the argument's name in the header, for the error message.

use std::ffi::{CStr, c_char, c_void};
use std::{ptr, slice};

use bytes::Bytes;
use tchannel_core::TransportHeaders;
use tchannel_core::scheme::thrift::Header;

use crate::status::{Failure, guard, guard_value, tchannel_status_t};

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
    /// The key. Its length is 0 past the last header.
    pub key: tchannel_bytes_t,
    /// The value.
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

/// An opaque pointer of the program's, which the library passes back to a callback on any thread.
#[derive(Clone, Copy)]
pub(crate) struct UserData(*mut c_void);

// SAFETY: the library never dereferences it, and the header names each callback's thread.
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

pub(crate) fn non_null<T>(value: Option<T>, name: &str) -> Result<T, Failure> {
    value.ok_or_else(|| Failure::invalid(format_args!("{name} is NULL")))
}

pub(crate) unsafe fn deref<'a, T>(pointer: *const T, name: &str) -> Result<&'a T, Failure> {
    non_null(pointer.as_ref(), name)
}

pub(crate) unsafe fn deref_mut<'a, T>(pointer: *mut T, name: &str) -> Result<&'a mut T, Failure> {
    non_null(pointer.as_mut(), name)
}

/// Zeroes an out-parameter, so that it is defined even if the export fails, and returns it.
pub(crate) unsafe fn out_param<'a, T: Default>(
    pointer: *mut T,
    name: &str,
) -> Result<&'a mut T, Failure> {
    if !pointer.is_null() {
        pointer.write(T::default());
    }
    deref_mut(pointer, name)
}

pub(crate) unsafe fn utf8<'a>(pointer: *const c_char, name: &str) -> Result<&'a str, Failure> {
    non_null(optional_utf8(pointer, name)?, name)
}

pub(crate) unsafe fn optional_utf8<'a>(
    pointer: *const c_char,
    name: &str,
) -> Result<Option<&'a str>, Failure> {
    let text = (!pointer.is_null()).then(|| CStr::from_ptr(pointer).to_str()).transpose();
    text.map_err(|_| Failure::invalid(format_args!("{name} is not UTF-8")))
}

pub(crate) unsafe fn borrow_slice<'a, T>(
    pointer: *const T,
    len: usize,
    name: &str,
) -> Result<&'a [T], Failure> {
    if len == 0 {
        return Ok(&[]);
    } else if isize::try_from(len).is_err() {
        return Err(Failure::invalid(format_args!("the length of {name} is negative")));
    }
    deref(pointer, name).map(|_| slice::from_raw_parts(pointer, len))
}

pub(crate) unsafe fn copy_bytes(
    pointer: *const c_void,
    len: usize,
    name: &str,
) -> Result<Bytes, Failure> {
    borrow_slice(pointer.cast(), len, name).map(Bytes::copy_from_slice)
}

pub(crate) unsafe fn read_pairs<'a>(
    headers: *const tchannel_header_t,
    count: usize,
) -> Result<Vec<Header<'a>>, Failure> {
    let pair = |tchannel_header_t { key, value }: &tchannel_header_t| {
        Ok((
            borrow_slice(key.data, key.len, "a key")?,
            borrow_slice(value.data, value.len, "a value")?,
        ))
    };
    borrow_slice(headers, count, "headers")?.iter().map(pair).collect()
}

/// As [`read_pairs`], for keys and values that must be UTF-8.
pub(crate) unsafe fn text_pairs<'a>(
    pairs: *const tchannel_header_t,
    count: usize,
) -> Result<Vec<(&'a str, &'a str)>, Failure> {
    let pair = |(key, value)| str::from_utf8(key).ok().zip(str::from_utf8(value).ok());
    let pairs: Option<_> = read_pairs(pairs, count)?.into_iter().map(pair).collect();
    pairs.ok_or_else(|| Failure::invalid("a key or a value is not UTF-8"))
}

/// Writes as many of `pairs` as fit in `capacity`, and returns their total number.
pub(crate) unsafe fn write_pairs(
    pairs: &[Header<'_>],
    headers: *mut tchannel_header_t,
    capacity: usize,
) -> Result<usize, Failure> {
    for (at, (key, value)) in pairs.iter().take(capacity).enumerate() {
        let (key, value) = (tchannel_bytes_t::of(key), tchannel_bytes_t::of(value));
        deref(headers, "headers")
            .map(|_| headers.add(at).write(tchannel_header_t { key, value }))?;
    }
    Ok(pairs.len())
}

pub(crate) unsafe fn set_header(
    headers: &mut TransportHeaders,
    key: *const c_char,
    value: *const c_char,
) -> Result<(), Failure> {
    headers.set(utf8(key, "key")?, utf8(value, "value")?);
    Ok(())
}

pub(crate) fn new_handle<T>(value: T) -> *mut T {
    Box::into_raw(Box::new(value))
}

/// Runs the body of an export that makes a handle and puts it in the out-parameter `into`.
pub(crate) unsafe fn make_handle<T>(
    into: *mut *mut T,
    name: &str,
    value: impl FnOnce() -> Result<T, Failure>,
) -> tchannel_status_t {
    guard(|| {
        let into = out_param(into, name)?;
        *into = new_handle(value()?);
        Ok(())
    })
}

pub(crate) unsafe fn free<T>(pointer: *mut T) {
    guard_value(|| {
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
