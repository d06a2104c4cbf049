//! The limit on how much memory a body may take once it is decoded, `max_thrift_expansion`.
//!
//! One byte on the wire can stand for a struct with all its fields and their defaults. The sizes here
//! are estimates, the same for every language, of what Python and Node need for such values.

use super::{Codec, Error, Result, Schema, Struct, Type};

/// What any body may take, however short it is.
const FREE_BYTES: usize = 32 << 20;

/// A scalar, or a container's reference to an item.
pub(super) const ITEM_SIZE: usize = 32;

/// The memory that the values of one body may still take.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    left: usize,
    factor: usize,
}

impl Allowance {
    pub fn new(codec: &Codec<'_>, body_len: usize) -> Self {
        let factor = codec.max_expansion;
        Self { left: factor.saturating_mul(body_len).saturating_add(FREE_BYTES), factor }
    }

    #[inline]
    pub fn spend(&mut self, size: usize) -> Result<()> {
        self.check(1, size).map(|()| self.left -= size)
    }

    /// Fails if there is no room for `count` values of `size`, before any of them is built.
    #[inline]
    pub fn check(&self, count: usize, size: usize) -> Result<()> {
        if count.saturating_mul(size) <= self.left { Ok(()) } else { Err(self.exceeded()) }
    }

    #[cold]
    fn exceeded(&self) -> Error {
        Error::new(format_args!(
            "the values would take more than 32 MiB plus max_thrift_expansion ({}) times their length",
            self.factor
        ))
    }
}

#[inline]
pub(super) fn size_of_struct(definition: &Struct) -> usize {
    128 + 8 * definition.fields.len()
}

/// The size of an empty value of `ty`, besides [`ITEM_SIZE`].
#[inline]
pub(super) fn size_of(schema: &Schema, ty: &Type) -> usize {
    match ty {
        Type::Struct(index) => size_of_struct(&schema.structs[*index]),
        Type::List(_) => 64,
        Type::Set(_) | Type::Map(..) => 224,
        _ => 0,
    }
}
