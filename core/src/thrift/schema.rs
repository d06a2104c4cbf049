//! What an IDL file and its includes define, with every name resolved.

use std::collections::BTreeMap;
use std::path::Path;

use super::literal::Literal;
use super::{Error, Result};
use crate::Name;

/// The definitions of some IDL files. Types refer to them by their index.
#[derive(Debug, Default)]
pub struct Schema {
    /// Each file after those that it includes; the one that was asked for is last.
    pub files: Vec<File>,
    /// Structs, unions and exceptions, and the arguments and result of each method.
    pub structs: Vec<Struct>,
    /// Enums.
    pub enums: Vec<Enum>,
    /// Services.
    pub services: Vec<Service>,
}

/// One IDL file.
#[derive(Debug, Default)]
pub struct File {
    /// Its name without the folder.
    pub name: String,
    /// Its text, in UTF-8.
    pub text: String,
    /// Each include as it is written, and the file that it led to.
    pub includes: Vec<(String, usize)>,
    /// What its names stand for. An include is known by its file's stem.
    pub definitions: BTreeMap<Name, Definition>,
}

/// What a name stands for.
#[derive(Clone, Debug)]
pub enum Definition {
    /// An included file.
    File(usize),
    /// A struct, an enum or a typedef.
    Type(Type),
    /// A constant.
    Constant(Type, Constant),
    /// A service.
    Service(usize),
}

/// A type, with typedefs seen through.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Type {
    Bool,
    I8,
    I16,
    I32,
    I64,
    Double,
    String,
    Binary,
    Uuid,
    Enum(usize),
    Struct(usize),
    List(Box<Type>),
    Set(Box<Type>),
    Map(Box<Type>, Box<Type>),
}

/// The value of a constant, or a field's default.
#[derive(Clone, Debug)]
pub struct Constant {
    pub(super) literal: Literal,
    /// In the binary protocol, from which any language's builder can make a fresh copy.
    pub bytes: Vec<u8>,
}

/// An enum.
#[derive(Debug)]
pub struct Enum {
    /// Its name.
    pub name: Name,
    /// Its members, in order.
    pub members: Vec<(Name, i32)>,
}

impl Enum {
    /// The position of the first member with this value.
    pub fn position(&self, value: i32) -> Option<usize> {
        self.members.iter().position(|(_, known)| *known == value)
    }

    /// The value of the member with this name.
    pub fn value(&self, name: &str) -> Option<i32> {
        self.members.iter().find(|(known, _)| known == name).map(|(_, value)| *value)
    }
}

/// The things that have fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum StructKind {
    Struct,
    Union,
    Exception,
    Arguments,
    /// A method's return value, as the field `success` with id 0, or one of its exceptions.
    Result,
}

/// Something that has fields.
#[derive(Debug)]
pub struct Struct {
    /// Its name; for a method, `Service::method_args` or `Service::method_result`.
    pub name: Name,
    /// Its kind.
    pub kind: StructKind,
    /// Its fields, as they are declared.
    pub fields: Vec<Field>,
}

/// A field.
#[derive(Debug)]
pub struct Field {
    /// Its id on the wire.
    pub id: i16,
    /// Its name.
    pub name: Name,
    /// Its type.
    pub ty: Type,
    /// Whether it is marked `required`.
    pub required: bool,
    /// What it has when it is not given.
    pub default: Option<Constant>,
}

/// A service.
#[derive(Debug)]
pub struct Service {
    /// Its name.
    pub name: Name,
    /// Its methods, the inherited ones first.
    pub methods: Vec<Method>,
}

/// A method.
#[derive(Clone, Debug)]
pub struct Method {
    /// Its name.
    pub name: Name,
    /// Whether it is marked `oneway`.
    pub oneway: bool,
    /// The struct of its arguments.
    pub args: usize,
    /// The struct of its result.
    pub result: usize,
}

impl Schema {
    /// The file that was asked for.
    pub fn entry(&self) -> &File {
        self.files.last().expect("a schema has a file")
    }

    /// What `name`, or `include.name`, stands for in `file`.
    pub(super) fn lookup<'a>(&'a self, file: &'a File, name: &str) -> Option<&'a Definition> {
        file.definitions.get(name).or_else(|| {
            let (include, name) = name.rsplit_once('.')?;
            let (_, index) = file.includes.iter().find(|(path, _)| stem(path) == include)?;
            self.files[*index].definitions.get(name)
        })
    }

    /// The type with this name in the entry file: `Item`, `include.Item`, `Service::method_args` or
    /// `Service::method_result`.
    pub fn find_type(&self, name: &str) -> Result<Type> {
        let (outer, inner) = name.split_once("::").unzip();
        match (self.lookup(self.entry(), outer.unwrap_or(name)), inner) {
            (Some(Definition::Type(ty)), None) => Ok(ty.clone()),
            (Some(Definition::Service(service)), Some(inner)) => {
                let methods = &self.services[*service].methods;
                let (method, part) = inner.rsplit_once('_').unwrap_or_default();
                match (methods.iter().find(|known| known.name == method), part) {
                    (Some(method), "args") => Ok(Type::Struct(method.args)),
                    (Some(method), "result") => Ok(Type::Struct(method.result)),
                    _ => {
                        let known: Vec<_> =
                            methods.iter().map(|method| method.name.as_str()).collect();
                        let known = known.join(", ");
                        Err(Error::new(format_args!(
                            "{name:?} must end in _args or _result, after one of the methods: {known}"
                        )))
                    }
                }
            }
            _ => Err(Error::new(format_args!("{} defines no type {name:?}", self.entry().name))),
        }
    }

    /// Every file's text, under the path at which its includers find it. The paths say no more about
    /// where the files lie than the includes themselves do.
    pub fn sources(&self) -> BTreeMap<String, &str> {
        let mut sources = BTreeMap::new();
        let mut pending = vec![(self.entry().name.clone(), self.entry())];
        while let Some((path, file)) = pending.pop() {
            let folder = Path::new(&path).parent().unwrap_or(Path::new(""));
            if sources.insert(path.clone(), file.text.as_str()).is_none() {
                for (include, index) in &file.includes {
                    let path = super::idl::normalize(&folder.join(include));
                    pending.push((path.to_string_lossy().into_owned(), &self.files[*index]));
                }
            }
        }
        sources
    }
}

/// The name by which an included file is known.
pub(super) fn stem(path: &str) -> &str {
    Path::new(path).file_stem().and_then(|stem| stem.to_str()).unwrap_or(path)
}

impl Struct {
    /// The type of a stream's items, if this is the arguments or the result of its method.
    pub fn item_type(&self) -> Result<&Type> {
        let method = self.name.rsplit_once('_').map_or("", |(method, _)| method);
        match (self.kind, &self.fields[..]) {
            (StructKind::Arguments, [only])
            | (StructKind::Result, [only @ Field { id: 0, .. }, ..]) => Ok(&only.ty),
            _ => Err(Error::new(format_args!(
                "{method} cannot be streamed: that takes one argument and a return type"
            ))),
        }
    }

    /// The position of the field called `name`. Fields mostly come in order, so `hint` is tried first.
    #[inline]
    pub fn position(&self, name: &str, hint: usize) -> Result<usize> {
        let mut order = (hint..self.fields.len()).chain(0..hint.min(self.fields.len()));
        order.find(|at| self.fields[*at].name == name).ok_or_else(|| {
            let known: Vec<_> = self.fields.iter().map(|field| field.name.as_str()).collect();
            Error::new(format_args!(
                "there is no field {name:?}; the fields are: {}",
                known.join(", ")
            ))
        })
    }
}
