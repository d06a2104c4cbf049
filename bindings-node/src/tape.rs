//! JavaScript's values as a tape of bytes, which crosses the boundary in one piece. A call into V8
//! for each value would cost several times as much. `lib/tape.js` is the other side.
//!
//! Coming in, a tape is a value and then its children, written without knowledge of any type. Going
//! out, it is a list of steps; each makes the next value, out of the numbers of earlier ones.

use bytes::{Buf, BufMut};
use std::collections::BTreeSet;

use tchannel_core::Name;
use tchannel_core::thrift::{
    Builder, Error, Field, Result, Scalar, Schema, Source, Type, format_uuid,
};

const ABSENT: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const NUMBER: u8 = 3;
const BIGINT: u8 = 4;
const TEXT: u8 = 5;
const BYTES: u8 = 6;
const LIST: u8 = 7;
const SET: u8 = 8;
const MAP: u8 = 9;
/// Coming in, keys and values; going out, a struct's index and then its fields.
const OBJECT: u8 = 10;
/// Going out, an enum's member; coming in, the name of a type that Thrift has no use for.
const MEMBER: u8 = 11;
/// Going out: an earlier value again.
const AGAIN: u8 = 12;
/// Coming in: an object's key that is a field's name, by its position among all such names.
const NAME: u8 = 13;
/// Going out: the next so many characters of the tape's shared text.
const SHARED: u8 = 13;
/// V8 makes a slice of a string far faster than a string from bytes. A slice keeps the whole alive,
/// so only this much is shared.
const MAX_SHARED: usize = 16 * 1024;
const NO_FIELD: u32 = u32::MAX;
const MAX_SAFE_INTEGER: f64 = 9_007_199_254_740_991.0;

/// The steps that make a value, which is the last one made.
pub struct Steps {
    tape: Vec<u8>,
    shared: String,
    made: u32,
}

impl Steps {
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.min(MAX_SHARED);
        Self {
            tape: Vec::with_capacity(2 * capacity + 16),
            shared: String::with_capacity(capacity),
            made: 0,
        }
    }

    /// The steps, the shared text, and `text_length:4 value_count:4`.
    pub fn finish(mut self) -> Vec<u8> {
        self.tape.put_slice(self.shared.as_bytes());
        self.tape.put_u32_le(self.shared.len() as u32);
        self.tape.put_u32_le(self.made);
        self.tape
    }

    #[inline(always)]
    fn step(&mut self, tag: u8, parts: &[&[u8]]) -> Result<u32> {
        self.tape.push(tag);
        parts.iter().for_each(|part| self.tape.extend_from_slice(part));
        self.made += 1;
        Ok(self.made - 1)
    }

    /// Makes `value` the last one. A result may hold fields that came after the one that counts.
    pub fn end_with(&mut self, value: u32) {
        _ = self.step(AGAIN, &[&value.to_le_bytes()]);
    }

    fn sized(&mut self, tag: u8, bytes: &[u8]) -> Result<u32> {
        self.step(tag, &[&(bytes.len() as u32).to_le_bytes(), bytes])
    }

    fn container(
        &mut self,
        tag: u8,
        head: usize,
        children: impl Iterator<Item = u32>,
    ) -> Result<u32> {
        let made = self.step(tag, &[&(head as u32).to_le_bytes()]);
        children.for_each(|child| self.tape.put_u32_le(child));
        made
    }
}

impl Builder for Steps {
    type Value = u32;

    fn bool(&mut self, value: bool) -> Result<u32> {
        self.step(if value { TRUE } else { FALSE }, &[])
    }

    fn int(&mut self, value: i32) -> Result<u32> {
        self.double(value.into())
    }

    fn i64(&mut self, value: i64) -> Result<u32> {
        self.step(BIGINT, &[&value.to_le_bytes()])
    }

    fn double(&mut self, value: f64) -> Result<u32> {
        self.step(NUMBER, &[&value.to_le_bytes()])
    }

    fn string(&mut self, value: &str) -> Result<u32> {
        if value.is_ascii() && self.shared.len() + value.len() <= MAX_SHARED {
            self.shared.push_str(value);
            return self.step(SHARED, &[&(value.len() as u32).to_le_bytes()]);
        }
        self.sized(TEXT, value.as_bytes())
    }

    fn binary(&mut self, value: &[u8]) -> Result<u32> {
        self.sized(BYTES, value)
    }

    fn uuid(&mut self, value: [u8; 16]) -> Result<u32> {
        self.string(&format_uuid(value))
    }

    fn member(&mut self, index: usize, position: usize) -> Result<u32> {
        self.container(MEMBER, index, [position as u32].into_iter())
    }

    fn list(&mut self, items: Vec<u32>, _: bool) -> Result<u32> {
        self.container(LIST, items.len(), items.into_iter())
    }

    fn set(&mut self, items: Vec<u32>, _: bool) -> Result<u32> {
        self.container(SET, items.len(), items.into_iter())
    }

    fn map(&mut self, _: &Type, entries: Vec<u32>, _: bool) -> Result<u32> {
        self.container(MAP, entries.len() / 2, entries.into_iter())
    }

    fn structure(
        &mut self,
        index: usize,
        fields: impl Iterator<Item = Option<u32>>,
    ) -> Result<u32> {
        self.container(OBJECT, index, fields.map(|field| field.unwrap_or(NO_FIELD)))
    }
}

/// One value of a tape that came in: `tag:1`, and for most tags `length:4 content`.
#[derive(Clone, Copy)]
pub struct Node<'t> {
    tag: u8,
    content: &'t [u8],
    /// It is an object's key, and so a string whatever it stands for.
    is_key: bool,
}

impl<'t> Node<'t> {
    #[inline(always)]
    pub fn read(tape: &mut &'t [u8]) -> Self {
        let tag = tape.get_u8();
        let len = match tag {
            ABSENT | FALSE | TRUE => 0,
            NAME => 4,
            NUMBER | BIGINT => 8,
            _ => tape.get_u32_le() as usize,
        };
        Self { tag, content: tape.split_off(..len).expect("the tape is whole"), is_key: false }
    }

    pub fn given(self) -> Option<Self> {
        (self.tag != ABSENT).then_some(self)
    }

    fn children(self) -> impl Iterator<Item = Self> {
        let mut rest = self.content;
        std::iter::from_fn(move || (!rest.is_empty()).then(|| Self::read(&mut rest)))
    }

    fn name(self, names: &'t [Name]) -> &'t str {
        if self.tag == NAME { &names[{ self.content }.get_u32_le() as usize] } else { self.text() }
    }

    fn text(self) -> &'t str {
        str::from_utf8(self.content).expect("JavaScript writes UTF-8")
    }

    fn kind(self) -> &'t str {
        match self.tag {
            ABSENT => "null or undefined",
            FALSE | TRUE => "a boolean",
            NUMBER | BIGINT => "a number",
            TEXT | NAME => "a string",
            BYTES => "a Uint8Array",
            LIST => "an array",
            SET => "a Set",
            MAP => "a Map",
            OBJECT => "an object",
            _ => self.text(),
        }
    }
}

/// The names of a schema's fields, which JavaScript has too.
pub struct Names {
    /// Each name once.
    pub all: Vec<Name>,
    /// For each struct, the positions there of its fields' names.
    of_fields: Vec<Vec<u32>>,
}

impl Names {
    pub fn new(schema: &Schema) -> Self {
        let fields = schema.structs.iter().flat_map(|definition| &definition.fields);
        let all = Vec::from_iter(BTreeSet::from_iter(fields.map(|field| field.name.clone())));
        let position = |field: &Field| all.partition_point(|name| *name < field.name) as u32;
        let of_fields =
            schema.structs.iter().map(|s| s.fields.iter().map(position).collect()).collect();
        Self { all, of_fields }
    }
}

/// Reads tapes by a schema.
pub struct Nodes<'t>(pub &'t Schema, pub &'t Names);

impl<'t> Source for Nodes<'t> {
    type Value = Node<'t>;

    #[inline(always)]
    fn scalar<'a>(&'a mut self, node: &'a Node<'t>, ty: &Type) -> Result<Scalar<'a>> {
        let mut content = node.content;
        Ok(match node.tag {
            _ if node.is_key => Scalar::parse(node.name(&self.1.all), ty),
            TEXT if matches!(ty, Type::String) => Scalar::Utf8(content),
            TEXT => Scalar::Text(node.text().into()),
            BYTES => Scalar::Bytes(content.into()),
            FALSE | TRUE => Scalar::Bool(node.tag == TRUE),
            BIGINT => Scalar::Int(content.get_i64_le().into()),
            NUMBER => match content.get_f64_le() {
                number if matches!(ty, Type::Double) => Scalar::Double(number),
                number if number.abs() <= MAX_SAFE_INTEGER && number as i64 as f64 == number => {
                    Scalar::Int((number as i64).into())
                }
                number if number.fract() != 0.0 => Scalar::Double(number),
                number => Scalar::Other(format!(
                    "the number {number:e}, which is not exact; use a BigInt"
                )),
            },
            _ => Scalar::Other(node.kind().into()),
        })
    }

    fn items(&mut self, node: &Node<'t>) -> Result<Vec<Node<'t>>> {
        match node.tag {
            LIST | SET => Ok(node.children().collect()),
            _ => Err(Error::mismatch("an array or a Set", node.kind())),
        }
    }

    fn entries(&mut self, node: &Node<'t>, _: &Type) -> Result<Vec<Node<'t>>> {
        let entry = |(at, child)| Node { is_key: node.tag == OBJECT && at % 2 == 0, ..child };
        match node.tag {
            MAP | OBJECT => Ok(node.children().enumerate().map(entry).collect()),
            _ => Err(Error::mismatch("a Map or an object", node.kind())),
        }
    }

    fn fields(
        &mut self,
        node: &Node<'t>,
        index: usize,
        into: &mut Vec<Option<Node<'t>>>,
    ) -> Result<()> {
        if node.tag != OBJECT {
            return Err(Error::mismatch("an object", node.kind()));
        }
        let (start, definition) = (into.len(), &self.0.structs[index]);
        into.resize(start + definition.fields.len(), None);
        let (mut rest, names, mut next) = (node.content, &self.1.of_fields[index], 0);
        while !rest.is_empty() {
            let (name, value) = (Node::read(&mut rest), Node::read(&mut rest));
            let in_order = names
                .get(next)
                .is_some_and(|at| name.tag == NAME && name.content == at.to_le_bytes());
            next = 1 + if in_order {
                next
            } else {
                definition.position(name.name(&self.1.all), next)?
            };
            into[start + next - 1] = value.given();
        }
        Ok(())
    }
}
