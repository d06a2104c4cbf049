//! `Idl`: a loaded Thrift schema, described in the plain tuples from which `_thrift_types.py` and
//! `thrift.py` make classes.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use tchannel_core::thrift::{self, Schema, Type};

use crate::errors::thrift_error;

/// The definitions of an IDL file and its includes, which refer to each other by index.
#[pyclass(frozen, module = "tchannel._native")]
pub struct Idl(pub Arc<Schema>);

/// The name, whether the field is required, whether it has a default, and the index of its type if
/// that is a struct.
type FieldInfo<'a> = (&'a str, bool, bool, Option<usize>);
/// The name, the indexes of the arguments struct and the result struct, and whether it is oneway.
type MethodInfo<'a> = (&'a str, usize, usize, bool);

#[pymethods]
impl Idl {
    /// Loads the file at `path`, or without one the built-in `Meta` service.
    #[new]
    fn new(py: Python<'_>, path: Option<PathBuf>, include_paths: Vec<PathBuf>) -> PyResult<Self> {
        let Some(path) = path else { return Ok(Self(Schema::meta())) };
        let schema = Schema::load(&path, &include_paths, &|path| std::fs::read(path));
        Ok(Self(Arc::new(schema.map_err(|error| thrift_error(py, "IDLError", error))?)))
    }

    /// Each struct's name, kind and fields.
    fn structs(&self) -> Vec<(&str, String, Vec<FieldInfo<'_>>)> {
        fn field(field: &thrift::Field) -> FieldInfo<'_> {
            let index = if let Type::Struct(index) = field.ty { Some(index) } else { None };
            (&field.name, field.required, field.default.is_some(), index)
        }
        let structs = self.0.structs.iter();
        structs
            .map(|s| {
                (s.name.as_str(), format!("{:?}", s.kind), s.fields.iter().map(field).collect())
            })
            .collect()
    }

    /// Each enum's name, and the names and values of its members.
    fn enums(&self) -> Vec<(&str, Vec<(&str, i32)>)> {
        let enums = self.0.enums.iter();
        enums
            .map(|e| {
                (
                    e.name.as_str(),
                    e.members.iter().map(|(name, value)| (name.as_str(), *value)).collect(),
                )
            })
            .collect()
    }

    /// Each service's name and methods.
    fn services(&self) -> Vec<(&str, Vec<MethodInfo<'_>>)> {
        let services = self.0.services.iter();
        services
            .map(|s| {
                (
                    s.name.as_str(),
                    s.methods
                        .iter()
                        .map(|m| (m.name.as_str(), m.args, m.result, m.oneway))
                        .collect(),
                )
            })
            .collect()
    }
}
