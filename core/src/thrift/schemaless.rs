//! What can be done with a struct's bytes by the types on the wire alone.

use super::binary::Binary;
use super::compact::{CompactReader, CompactWriter};
use super::wire::{Input, Reader, Tag, Writer};
use super::{Error, Protocol, Result, too_deep};

/// Rewrites a struct that is in the protocol `from` in the other one.
pub(crate) fn transcode(bytes: &[u8], from: Protocol, max_depth: usize) -> Result<Vec<u8>> {
    fn run<'a>(
        mut reader: impl Reader<'a>,
        mut writer: impl Writer,
        max_depth: usize,
    ) -> Result<Vec<u8>> {
        copy(&mut reader, &mut writer, Tag::Struct, 0, max_depth)?;
        match reader.input().0.len() {
            0 => Ok(std::mem::take(writer.output())),
            left => Err(Error::new(format_args!("{left} bytes follow its end"))),
        }
    }
    match from {
        Protocol::Binary => run(Binary(Input(bytes)), CompactWriter::default(), max_depth),
        Protocol::Compact => run(CompactReader::new(bytes), Binary(Vec::new()), max_depth),
    }
}

fn copy<'a>(
    from: &mut impl Reader<'a>,
    to: &mut impl Writer,
    tag: Tag,
    depth: usize,
    max_depth: usize,
) -> Result<()> {
    match tag {
        Tag::Struct | Tag::List | Tag::Set | Tag::Map if depth >= max_depth => {
            return Err(too_deep(max_depth));
        }
        Tag::Bool => to.bool(from.bool()?),
        Tag::I8 => to.output().push(from.input().byte()?),
        Tag::I16 | Tag::I32 | Tag::I64 => to.int(tag, from.int(tag)?),
        Tag::Double => to.double(from.double()?),
        Tag::Uuid => to.output().extend(from.input().take(16)?),
        Tag::Bytes => {
            let bytes = from.bytes()?;
            to.length(bytes.len() as u32);
            to.output().extend(bytes);
        }
        Tag::Struct => {
            let mut last_id = 0;
            while let Some((tag, id)) = from.field(last_id)? {
                to.field(tag, id, std::mem::replace(&mut last_id, id));
                copy(from, to, tag, depth + 1, max_depth)?;
            }
            to.output().push(0);
        }
        Tag::List | Tag::Set => {
            let (item, count) = from.list()?.unwrap_or((Tag::Struct, 0));
            to.list(item, count as u32);
            (0..count).try_for_each(|_| copy(from, to, item, depth + 1, max_depth))?;
        }
        Tag::Map => {
            // The compact protocol gives an empty map no types, and readers do not look at them.
            let (key, value, count) = from.map()?.unwrap_or((Tag::Bytes, Tag::Bytes, 0));
            to.map(key, value, count as u32);
            let mut tags = std::iter::repeat_n([key, value], count).flatten();
            tags.try_for_each(|tag| copy(from, to, tag, depth + 1, max_depth))?;
        }
    }
    Ok(())
}

/// Finds the end of a struct that is still arriving, and looks at each byte only once.
#[derive(Debug)]
pub(crate) struct Scanner {
    protocol: Protocol,
    position: usize,
    open: Vec<Open>,
    max_depth: usize,
}

#[derive(Clone, Copy, Debug)]
enum Open {
    Struct,
    /// The next value's type, the one after, and how many are left.
    Values([Tag; 2], usize),
}

impl Scanner {
    /// For a struct that begins at `start`.
    pub fn new(protocol: Protocol, start: usize, max_depth: usize) -> Self {
        Self { protocol, position: start, open: vec![Open::Struct], max_depth }
    }

    /// Where the struct ends. If that is beyond `bytes` it is only the least that is needed: call
    /// again with more of them.
    pub fn scan(&mut self, bytes: &[u8]) -> Result<usize> {
        while let Some(open) = self.open.last().copied() {
            let rest = &bytes[self.position..];
            let stepped = match self.protocol {
                Protocol::Binary => step(Binary(Input(rest)), open),
                Protocol::Compact => step(CompactReader::new(rest), open),
            };
            let (left, still_open, opened) = match stepped {
                Err(error) if error.missing() > 0 => return Ok(bytes.len() + error.missing()),
                stepped => stepped?,
            };
            self.position = bytes.len() - left;
            self.open.pop();
            self.open.extend(still_open.into_iter().chain(opened));
            if self.open.len() > self.max_depth {
                return Err(too_deep(self.max_depth));
            }
        }
        Ok(self.position)
    }
}

/// Reads the next value of `open`, or its start. Gives the bytes left, what becomes of `open`, and
/// what the value opens.
fn step<'a>(
    mut reader: impl Reader<'a>,
    open: Open,
) -> Result<(usize, Option<Open>, Option<Open>)> {
    let next = match open {
        Open::Struct => reader.field(0)?.map(|(tag, _)| (tag, open)),
        Open::Values([tag, then], left) => {
            left.checked_sub(1).map(|left| (tag, Open::Values([then, tag], left)))
        }
    };
    let opened = match next.map(|(tag, _)| tag) {
        None => None,
        Some(Tag::Struct) => Some(Open::Struct),
        Some(Tag::List | Tag::Set) => {
            reader.list()?.map(|(item, count)| Open::Values([item; 2], count))
        }
        Some(Tag::Map) => {
            reader.map()?.map(|(key, value, count)| Open::Values([key, value], 2 * count))
        }
        Some(scalar) => reader.skip_scalar(scalar).map(|()| None)?,
    };
    Ok((reader.input().0.len(), next.map(|(_, open)| open), opened))
}
