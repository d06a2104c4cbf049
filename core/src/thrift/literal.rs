//! The literals of an IDL file (constants and field defaults), and a [`Source`] that encodes them.

use super::{Error, Result, Scalar, Schema, Source, Type};
use crate::Name;

#[derive(Clone, Debug)]
pub(super) enum Literal {
    Int(i64),
    Double(f64),
    Text(String),
    /// The name of a constant or an enum member, with its line. Resolving a file replaces all of
    /// these.
    Reference(Name, usize),
    List(Vec<Literal>),
    /// Each key followed by its value. A struct is a map from its fields' names.
    Map(Vec<Literal>),
}

pub(super) struct LiteralSource<'s>(pub &'s Schema);

impl<'s> Source for LiteralSource<'s> {
    type Value = &'s Literal;

    fn scalar<'a>(&'a mut self, value: &'a &'s Literal, ty: &Type) -> Result<Scalar<'a>> {
        Ok(match value {
            Literal::Int(value) if *ty == Type::Bool => Scalar::Bool(*value != 0),
            Literal::Int(value) => Scalar::Int((*value).into()),
            Literal::Double(value) => Scalar::Double(*value),
            Literal::Text(text) => Scalar::Text(text.into()),
            _ => Scalar::Other("a container".into()),
        })
    }

    fn items(&mut self, value: &&'s Literal) -> Result<Vec<&'s Literal>> {
        match value {
            Literal::List(items) => Ok(items.iter().collect()),
            // Apache's compiler takes either kind of brackets for an empty container.
            Literal::Map(entries) if entries.is_empty() => Ok(Vec::new()),
            _ => Err(Error::new("expected [item, …]")),
        }
    }

    fn entries(&mut self, value: &&'s Literal, _: &Type) -> Result<Vec<&'s Literal>> {
        match value {
            Literal::Map(entries) => Ok(entries.iter().collect()),
            Literal::List(items) if items.is_empty() => Ok(Vec::new()),
            _ => Err(Error::new("expected {key: value, …}")),
        }
    }

    fn fields(
        &mut self,
        value: &&'s Literal,
        index: usize,
        into: &mut Vec<Option<&'s Literal>>,
    ) -> Result<()> {
        let (start, definition) = (into.len(), &self.0.structs[index]);
        into.resize(start + definition.fields.len(), None);
        for entry in self.entries(value, &Type::String)?.chunks_exact(2) {
            let Literal::Text(name) = entry[0] else {
                return Err(Error::new("a field's name must be in quotes"));
            };
            into[start + definition.position(name, 0)?] = Some(entry[1]);
        }
        Ok(())
    }
}
