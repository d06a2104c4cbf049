//! `Converter`: encodes and decodes the values of one IDL, as instances of the classes that
//! `_thrift_types.py` made for it.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString, PyType};
use pyo3::{IntoPyObjectExt, PyTraverseError, PyVisit};
use tchannel_core::thrift::{self, Codec, Definition, Outcome, Protocol, Schema, Type};

use crate::convert::to_bytes;
use crate::errors::invalid_value;
use crate::thrift_idl::Idl;
use crate::thrift_values::{PyValues, StructClass};

/// A channel's `max_thrift_depth` and `max_thrift_expansion`.
pub type Limits = (usize, usize);

/// An IDL with a class for each struct and an object for each member of an enum.
#[pyclass(frozen, module = "tchannel._native")]
pub struct Converter {
    schema: Arc<Schema>,
    classes: Vec<StructClass>,
    enum_members: Vec<Vec<Py<PyAny>>>,
}

impl Converter {
    fn values<'a, 'py>(&'a self, py: Python<'py>) -> PyValues<'a, 'py> {
        PyValues {
            py,
            schema: &self.schema,
            classes: &self.classes,
            enum_members: &self.enum_members,
            utf8: None,
        }
    }

    fn codec(&self, py: Python<'_>, protocol: &str, limits: Option<Limits>) -> PyResult<Codec<'_>> {
        let codec = Codec::new(&self.schema, protocol.parse().map_err(invalid_value(py))?);
        Ok(limits.map_or(codec, |(max_depth, max_expansion)| Codec {
            max_depth,
            max_expansion,
            ..codec
        }))
    }

    fn item_type(&self, py: Python<'_>, index: usize) -> PyResult<&Type> {
        self.schema.structs[index].item_type().map_err(invalid_value(py))
    }

    fn constant<'py>(
        &self,
        py: Python<'py>,
        ty: &Type,
        constant: &thrift::Constant,
    ) -> PyResult<Bound<'py, PyAny>> {
        Codec::new(&self.schema, Protocol::Binary)
            .decode(&mut self.values(py), ty, &constant.bytes)
            .map_err(invalid_value(py))
    }
}

#[pymethods]
impl Converter {
    #[new]
    fn new(
        py: Python<'_>,
        idl: &Idl,
        classes: Vec<Bound<'_, PyType>>,
        enum_members: Vec<Vec<Py<PyAny>>>,
    ) -> PyResult<Self> {
        let class = |(class, definition): (Bound<'_, PyType>, &thrift::Struct)| {
            let fields = definition
                .fields
                .iter()
                .map(|field| PyString::intern(py, &field.name).unbind())
                .collect();
            Ok(StructClass {
                new: class.getattr("__new__")?.unbind(),
                class: class.unbind(),
                fields,
            })
        };
        let classes =
            classes.into_iter().zip(&idl.0.structs).map(class).collect::<PyResult<_>>()?;
        Ok(Self { schema: Arc::clone(&idl.0), classes, enum_members })
    }

    /// Each class refers back to its converter, and the garbage collector must see the cycle.
    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.classes.iter().try_for_each(|class| visit.call(&class.class))?;
        self.enum_members.iter().flatten().try_for_each(|member| visit.call(member))
    }

    /// Each file's definitions as `(name, kind, index)`. A constant has its value as the index.
    #[allow(clippy::type_complexity)]
    fn files<'py>(&self, py: Python<'py>) -> PyResult<Vec<Vec<(&str, &str, Bound<'py, PyAny>)>>> {
        let describe = |definition: &Definition| {
            let (kind, index) = match definition {
                Definition::Constant(ty, value) => {
                    return Some(self.constant(py, ty, value).map(|v| ("constant", v)));
                }
                Definition::File(index) => ("file", index),
                Definition::Service(index) => ("service", index),
                Definition::Type(Type::Struct(index)) => ("struct", index),
                Definition::Type(Type::Enum(index)) => ("enum", index),
                Definition::Type(_) => return None,
            };
            Some(index.into_bound_py_any(py).map(|index| (kind, index)))
        };
        let files = self.schema.files.iter().map(|file| {
            let names = file.definitions.iter();
            names
                .filter_map(|(name, d)| {
                    Some(describe(d)?.map(|(kind, value)| (name.as_str(), kind, value)))
                })
                .collect()
        });
        files.collect()
    }

    /// A fresh copy of a field's default.
    fn default<'py>(
        &self,
        py: Python<'py>,
        index: usize,
        position: usize,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let field = &self.schema.structs[index].fields[position];
        field.default.as_ref().map(|default| self.constant(py, &field.ty, default)).transpose()
    }

    fn encode<'py>(
        &self,
        index: usize,
        value: &Bound<'py, PyAny>,
        protocol: &str,
        limits: Option<Limits>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let py = value.py();
        let bytes = self.codec(py, protocol, limits)?.encode(
            &mut self.values(py),
            &Type::Struct(index),
            value,
        );
        Ok(PyBytes::new(py, &bytes.map_err(invalid_value(py))?))
    }

    fn decode<'py>(
        &self,
        index: usize,
        data: &Bound<'py, PyAny>,
        protocol: &str,
        limits: Option<Limits>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, bytes) = (data.py(), to_bytes(data, "data")?);
        self.codec(py, protocol, limits)?
            .decode(&mut self.values(py), &Type::Struct(index), &bytes)
            .map_err(invalid_value(py))
    }

    /// Raises unless a method with these arguments and this result can be streamed.
    fn check_streams(&self, py: Python<'_>, args: usize, result: usize) -> PyResult<()> {
        self.item_type(py, args).and(self.item_type(py, result)).map(drop)
    }

    /// Encodes one item of a stream. `index` is the method's arguments or result struct.
    fn encode_item<'py>(
        &self,
        index: usize,
        value: &Bound<'py, PyAny>,
        limits: Limits,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let py = value.py();
        let (codec, ty) = (self.codec(py, "binary", Some(limits))?, self.item_type(py, index)?);
        Ok(PyBytes::new(
            py,
            &codec.encode(&mut self.values(py), ty, value).map_err(invalid_value(py))?,
        ))
    }

    fn decode_item<'py>(
        &self,
        py: Python<'py>,
        index: usize,
        data: &[u8],
        limits: Limits,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (codec, ty) = (self.codec(py, "binary", Some(limits))?, self.item_type(py, index)?);
        codec.decode(&mut self.values(py), ty, data).map_err(invalid_value(py))
    }

    /// `value` is the return value, or the exception at the position `thrown` of the result struct.
    fn encode_result<'py>(
        &self,
        result: usize,
        thrown: Option<usize>,
        value: &Bound<'py, PyAny>,
        limits: Limits,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let (py, value) = (value.py(), Some(value).filter(|value| !value.is_none()));
        let bytes = self.codec(py, "binary", Some(limits))?.encode_result(
            &mut self.values(py),
            result,
            thrown,
            value,
        );
        Ok(PyBytes::new(py, &bytes.map_err(invalid_value(py))?))
    }

    /// Returns whether the method threw, and the exception or the return value.
    fn decode_result<'py>(
        &self,
        py: Python<'py>,
        result: usize,
        failed: bool,
        data: &[u8],
        limits: Limits,
    ) -> PyResult<(bool, Option<Bound<'py, PyAny>>)> {
        let outcome = self.codec(py, "binary", Some(limits))?.decode_result(
            &mut self.values(py),
            result,
            failed,
            data,
        );
        Ok(match outcome.map_err(invalid_value(py))? {
            Outcome::Returned(value) => (false, value),
            Outcome::Threw(to_exception) => (true, Some(to_exception)),
        })
    }
}
