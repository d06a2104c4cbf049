//! From wire bytes to a language's values.

use super::binary::Binary;
use super::compact::CompactReader;
use super::wire::{Input, Reader, Tag};
use super::{Codec, Error, Protocol, Result, Struct, StructKind, Type};

/// Makes a language's values. `in_key` is set for a map's key or a set's item, and for the
/// containers within it, down to the next struct.
#[allow(missing_docs)]
pub trait Builder {
    type Value;

    fn bool(&mut self, value: bool) -> Result<Self::Value>;
    /// An `i8`, `i16` or `i32`.
    fn int(&mut self, value: i32) -> Result<Self::Value>;
    fn i64(&mut self, value: i64) -> Result<Self::Value>;
    fn double(&mut self, value: f64) -> Result<Self::Value>;
    fn string(&mut self, value: &str) -> Result<Self::Value>;
    fn binary(&mut self, value: &[u8]) -> Result<Self::Value>;
    fn uuid(&mut self, value: [u8; 16]) -> Result<Self::Value>;
    /// The member at `position` of the enum `index`. A value that is no member is an `int`.
    fn member(&mut self, index: usize, position: usize) -> Result<Self::Value>;
    fn list(&mut self, items: Vec<Self::Value>, in_key: bool) -> Result<Self::Value>;
    fn set(&mut self, items: Vec<Self::Value>, in_key: bool) -> Result<Self::Value>;
    /// `entries` holds each key followed by its value.
    fn map(&mut self, key: &Type, entries: Vec<Self::Value>, in_key: bool) -> Result<Self::Value>;
    /// The struct `index`, with a value or none for each of its fields in order.
    fn structure(
        &mut self,
        index: usize,
        fields: impl Iterator<Item = Option<Self::Value>>,
    ) -> Result<Self::Value>;
}

/// How a method ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome<V> {
    /// It returned this; none if it is `void`.
    Returned(Option<V>),
    /// It threw this declared exception.
    Threw(V),
}

/// Runs `$body` with `$decoder` at the start of `$bytes`, and checks that it reads them all.
macro_rules! read_all {
    ($codec:expr, $builder:expr, $bytes:expr, |$decoder:ident| $body:expr) => {
        match $codec.protocol {
            Protocol::Binary => {
                Decoder::run($codec, Binary(Input($bytes)), $builder, |$decoder| $body)
            }
            Protocol::Compact => {
                Decoder::run($codec, CompactReader::new($bytes), $builder, |$decoder| $body)
            }
        }
    };
}

impl Codec<'_> {
    /// Reads a value of type `ty`. Unknown fields are skipped, and missing ones get their default.
    pub fn decode<B: Builder>(&self, builder: &mut B, ty: &Type, bytes: &[u8]) -> Result<B::Value> {
        read_all!(*self, builder, bytes, |decoder| decoder.value(ty, 0, false))
            .map_err(|error| self.name_root(error, ty))
    }

    /// Reads a method's result struct. `failed` is what the response itself said.
    pub fn decode_result<B: Builder>(
        &self,
        builder: &mut B,
        result: usize,
        failed: bool,
        bytes: &[u8],
    ) -> Result<Outcome<B::Value>> {
        let definition = &self.schema.structs[result];
        let read = read_all!(*self, builder, bytes, |decoder| {
            decoder.fields(definition, 0).map(|()| std::mem::take(&mut decoder.fields))
        });
        let outcome = read.and_then(|values| {
            let returns = definition.fields.first().is_some_and(|field| field.id == 0);
            match values.into_iter().enumerate().find_map(|(at, value)| Some((at, value?))) {
                Some((0, value)) if returns => Ok(Outcome::Returned(Some(value))),
                Some((_, exception)) => Ok(Outcome::Threw(exception)),
                None if failed => {
                    Err(Error::new("the method threw an exception that this IDL does not declare"))
                }
                None if returns => Err(Error::new("there is no return value")),
                None => Ok(Outcome::Returned(None)),
            }
        });
        outcome.map_err(|error| error.under(&definition.name))
    }

    pub(super) fn name_root(&self, error: Error, ty: &Type) -> Error {
        match ty {
            Type::Struct(index) => error.under(&self.schema.structs[*index].name),
            _ => error,
        }
    }
}

struct Decoder<'s, 'b, R, B: Builder> {
    codec: Codec<'s>,
    reader: R,
    builder: &'b mut B,
    /// The fields of each struct that is being read, outermost first.
    fields: Vec<Option<B::Value>>,
}

impl<'a, 's, 'b, R: Reader<'a>, B: Builder> Decoder<'s, 'b, R, B> {
    fn run<T>(
        codec: Codec<'s>,
        reader: R,
        builder: &'b mut B,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut decoder = Self { codec, reader, builder, fields: Vec::new() };
        let value = read(&mut decoder)?;
        match decoder.reader.input().0.len() {
            0 => Ok(value),
            extra => Err(Error::new(format_args!("{extra} bytes follow its end"))),
        }
    }

    fn value(&mut self, ty: &Type, depth: usize, in_key: bool) -> Result<B::Value> {
        let Self { reader, builder, codec, .. } = self;
        match ty {
            Type::Bool => builder.bool(reader.bool()?),
            Type::I8 => builder.int(reader.input().byte()?.cast_signed().into()),
            Type::I16 | Type::I32 => builder.int(reader.int(Tag::of(ty))? as i32),
            Type::I64 => builder.i64(reader.int(Tag::I64)?),
            Type::Double => builder.double(reader.double()?),
            Type::String => match str::from_utf8(reader.bytes()?) {
                Ok(text) => builder.string(text),
                Err(cause) => Err(Error::new(format_args!("a string is not UTF-8: {cause}"))),
            },
            Type::Binary => builder.binary(reader.bytes()?),
            Type::Uuid => builder.uuid(reader.input().array()?),
            Type::Enum(index) => {
                let value = reader.int(Tag::I32)? as i32;
                match codec.schema.enums[*index].position(value) {
                    Some(position) => builder.member(*index, position),
                    None => builder.int(value),
                }
            }
            Type::Struct(index) => {
                let (start, definition) = (self.fields.len(), &self.codec.schema.structs[*index]);
                self.fields(definition, depth)?;
                self.builder.structure(*index, self.fields.drain(start..))
            }
            Type::List(item) => {
                self.items(item, depth, in_key).and_then(|items| self.builder.list(items, in_key))
            }
            Type::Set(item) => {
                self.items(item, depth, true).and_then(|items| self.builder.set(items, in_key))
            }
            Type::Map(key, value) => self.map(key, value, depth, in_key),
        }
    }

    /// Pushes a value or none for each of the struct's fields.
    fn fields(&mut self, definition: &Struct, depth: usize) -> Result<()> {
        self.codec.check_depth(depth)?;
        let (start, fields) = (self.fields.len(), &definition.fields);
        self.fields.resize_with(start + fields.len(), || None);
        let (mut last_id, mut next) = (0, 0);
        while let Some((tag, id)) = self.reader.field(last_id)? {
            last_id = id;
            // Fields mostly come in the order in which they are declared.
            let found = (next..fields.len()).chain(0..next).find(|at| fields[*at].id == id);
            // As in Apache Thrift, a field of another type counts as unknown.
            match found.filter(|at| Tag::of(&fields[*at].ty) == tag) {
                Some(at) => {
                    let value = self.value(&fields[at].ty, depth + 1, false);
                    self.fields[start + at] =
                        Some(value.map_err(|e| e.under(format_args!(".{}", fields[at].name)))?);
                    next = at + 1;
                }
                None => {
                    self.skip(tag, depth + 1).map_err(|e| e.under(format_args!(".(field {id})")))?
                }
            }
        }

        let values = &mut self.fields[start..];
        if definition.kind == StructKind::Union && values.iter().flatten().count() > 1 {
            return Err(Error::new("a union has more than one field set"));
        }
        for (field, value) in fields.iter().zip(values).filter(|(_, value)| value.is_none()) {
            let under = |error: Error| error.under(format_args!(".{}", field.name));
            if let Some(default) = &field.default {
                let read = |decoder: &mut Decoder<'_, '_, _, B>| {
                    decoder.value(&field.ty, depth + 1, false)
                };
                *value = Some(
                    Decoder::run(self.codec, Binary(Input(&default.bytes)), self.builder, read)
                        .map_err(under)?,
                );
            } else if field.required {
                return Err(under(Error::new("the field is required")));
            }
        }
        Ok(())
    }

    fn items(&mut self, ty: &Type, depth: usize, in_key: bool) -> Result<Vec<B::Value>> {
        self.codec.check_depth(depth)?;
        let Some((tag, count)) = self.reader.list()?.filter(|(_, count)| *count > 0) else {
            return Ok(Vec::new());
        };
        expect("items", ty, tag)?;
        let mut items = Vec::with_capacity(count.min(PREALLOCATED));
        for at in 0..count {
            items.push(
                self.value(ty, depth + 1, in_key).map_err(|e| e.under(format_args!("[{at}]")))?,
            );
        }
        Ok(items)
    }

    fn map(&mut self, key: &Type, value: &Type, depth: usize, in_key: bool) -> Result<B::Value> {
        self.codec.check_depth(depth)?;
        let mut entries = Vec::new();
        if let Some((key_tag, value_tag, count)) = self.reader.map()? {
            expect("keys", key, key_tag).and(expect("values", value, value_tag))?;
            entries.reserve(2 * count.min(PREALLOCATED));
            for at in 0..count {
                entries.push(
                    self.value(key, depth + 1, true)
                        .map_err(|e| e.under(format_args!("[key {at}]")))?,
                );
                entries.push(
                    self.value(value, depth + 1, in_key)
                        .map_err(|e| e.under(format_args!("[value {at}]")))?,
                );
            }
        }
        self.builder.map(key, entries, in_key)
    }

    fn skip(&mut self, tag: Tag, depth: usize) -> Result<()> {
        match tag {
            Tag::Struct => {
                self.codec.check_depth(depth)?;
                while let Some((tag, _)) = self.reader.field(0)? {
                    self.skip(tag, depth + 1)?;
                }
                Ok(())
            }
            Tag::List | Tag::Set => {
                self.codec.check_depth(depth)?;
                let Some((tag, count)) = self.reader.list()? else { return Ok(()) };
                (0..count).try_for_each(|_| self.skip(tag, depth + 1))
            }
            Tag::Map => {
                self.codec.check_depth(depth)?;
                let Some((key, value, count)) = self.reader.map()? else { return Ok(()) };
                (0..count).try_for_each(|_| {
                    self.skip(key, depth + 1).and_then(|()| self.skip(value, depth + 1))
                })
            }
            scalar => self.reader.skip_scalar(scalar),
        }
    }
}

/// Beyond this many items, memory follows those that are really there.
const PREALLOCATED: usize = 256;

fn expect(what: &str, ty: &Type, tag: Tag) -> Result<()> {
    match Tag::of(ty) {
        expected if expected == tag => Ok(()),
        expected => {
            Err(Error::new(format_args!("its {what} are {tag:?} on the wire, not {expected:?}")))
        }
    }
}
