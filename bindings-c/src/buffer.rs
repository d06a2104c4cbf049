//! Bytes and lists of texts that the library allocates and the program frees.

use bytes::Bytes;

use crate::pointers::{deref, free, new_handle, tchannel_bytes_t};
use crate::status::guard_value;

/// Bytes that the library has made.
pub struct tchannel_buffer_t(pub(crate) Bytes);

impl tchannel_buffer_t {
    pub(crate) fn handle_for(text: String) -> *mut Self {
        new_handle(Self(text.into()))
    }
}

/// A list of texts that the library has made.
pub struct tchannel_texts_t(pub(crate) Vec<String>);

/// The bytes in `buffer`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_buffer_bytes(
    buffer: *const tchannel_buffer_t,
) -> tchannel_bytes_t {
    guard_value(|| Ok(tchannel_bytes_t::of(&deref(buffer, "buffer")?.0)))
}

/// Frees `buffer`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_buffer_free(buffer: *mut tchannel_buffer_t) {
    free(buffer);
}

/// How many texts `texts` has.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_texts_count(texts: *const tchannel_texts_t) -> usize {
    guard_value(|| Ok(deref(texts, "texts")?.0.len()))
}

/// The text at `index`, or an empty one past the last.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_texts_at(
    texts: *const tchannel_texts_t,
    index: usize,
) -> tchannel_bytes_t {
    guard_value(|| {
        Ok(deref(texts, "texts")?.0.get(index).map(tchannel_bytes_t::of).unwrap_or_default())
    })
}

/// Frees `texts`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tchannel_texts_free(texts: *mut tchannel_texts_t) {
    free(texts);
}
