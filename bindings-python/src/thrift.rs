//! An IDL, and conversion by it once `_thrift_types.py` has made its classes.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyDict, PyString, PyType};
use pyo3::{IntoPyObjectExt, PyTraverseError, PyVisit, intern};
use tchannel_core::scheme::thrift::{self as scheme, BusinessError};
use tchannel_core::thrift::{self, Codec, Definition, Outcome, Protocol, Schema, Type};

use crate::convert::{to_bytes, value_error};
use crate::thrift_values::{Class, Values};

/// The exception `name` of `tchannel.thrift`.
fn raise(py: Python<'_>, name: &str, error: thrift::Error) -> PyErr {
    let made = py
        .import("tchannel.thrift")
        .and_then(|module| module.call_method1(name, (error.to_string(),)));
    made.map_or_else(|failure| failure, PyErr::from_value)
}

fn invalid(py: Python<'_>) -> impl Fn(thrift::Error) -> PyErr {
    move |error| raise(py, "InvalidValueError", error)
}

/// The definitions of an IDL file and its includes, which refer to each other by index.
#[pyclass(frozen, module = "tchannel._native")]
pub struct Idl(pub Arc<Schema>);

type FieldInfo<'a> = (&'a str, bool, bool, Option<usize>);
type MethodInfo<'a> = (&'a str, usize, usize, bool);

#[pymethods]
impl Idl {
    /// Without a path, the `Meta` service's.
    #[new]
    fn new(py: Python<'_>, path: Option<PathBuf>, include_paths: Vec<PathBuf>) -> PyResult<Self> {
        let Some(path) = path else { return Ok(Self(Schema::meta())) };
        let schema = Schema::load(&path, &include_paths, &|path| std::fs::read(path));
        Ok(Self(Arc::new(schema.map_err(|error| raise(py, "IDLError", error))?)))
    }

    /// Each struct's name, kind and fields. A field is its name, whether it is required, whether it
    /// has a default, and the struct that is its type.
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

    /// Each service's name and methods. A method is its name, its arguments, its result and
    /// whether it is oneway.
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

/// An IDL with a class for each struct and an object for each member of an enum.
#[pyclass(frozen, module = "tchannel._native")]
pub struct Types {
    schema: Arc<Schema>,
    classes: Vec<Class>,
    members: Vec<Vec<Py<PyAny>>>,
}

impl Types {
    fn values<'a, 'py>(&'a self, py: Python<'py>) -> Values<'a, 'py> {
        Values {
            py,
            schema: &self.schema,
            classes: &self.classes,
            members: &self.members,
            utf8: None,
        }
    }

    fn codec(
        &self,
        py: Python<'_>,
        protocol: &str,
        max_depth: Option<usize>,
    ) -> PyResult<Codec<'_>> {
        let codec = Codec::new(&self.schema, protocol.parse().map_err(invalid(py))?);
        Ok(Codec { max_depth: max_depth.unwrap_or(codec.max_depth), ..codec })
    }

    fn item_type(&self, py: Python<'_>, index: usize) -> PyResult<&Type> {
        self.schema.structs[index].item_type().map_err(invalid(py))
    }

    fn constant<'py>(
        &self,
        py: Python<'py>,
        ty: &Type,
        constant: &thrift::Constant,
    ) -> PyResult<Bound<'py, PyAny>> {
        Codec::new(&self.schema, Protocol::Binary)
            .decode(&mut self.values(py), ty, &constant.bytes)
            .map_err(invalid(py))
    }
}

#[pymethods]
impl Types {
    #[new]
    fn new(
        py: Python<'_>,
        idl: &Idl,
        classes: Vec<Bound<'_, PyType>>,
        members: Vec<Vec<Py<PyAny>>>,
    ) -> PyResult<Self> {
        let class = |(class, definition): (Bound<'_, PyType>, &thrift::Struct)| {
            let fields = definition
                .fields
                .iter()
                .map(|field| PyString::intern(py, &field.name).unbind())
                .collect();
            Ok(Class { new: class.getattr("__new__")?.unbind(), class: class.unbind(), fields })
        };
        let classes =
            classes.into_iter().zip(&idl.0.structs).map(class).collect::<PyResult<_>>()?;
        Ok(Self { schema: Arc::clone(&idl.0), classes, members })
    }

    /// Each class refers back to this.
    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.classes.iter().try_for_each(|class| visit.call(&class.class))?;
        self.members.iter().flatten().try_for_each(|member| visit.call(member))
    }

    /// Each file's names: what kind of thing each stands for, and its index or a constant's value.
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
        max_depth: Option<usize>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let py = value.py();
        let bytes = self.codec(py, protocol, max_depth)?.encode(
            &mut self.values(py),
            &Type::Struct(index),
            value,
        );
        Ok(PyBytes::new(py, &bytes.map_err(invalid(py))?))
    }

    fn decode<'py>(
        &self,
        index: usize,
        data: &Bound<'py, PyAny>,
        protocol: &str,
        max_depth: Option<usize>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, bytes) = (data.py(), to_bytes(data, "data")?);
        self.codec(py, protocol, max_depth)?
            .decode(&mut self.values(py), &Type::Struct(index), &bytes)
            .map_err(invalid(py))
    }

    /// Raises unless a method with these arguments and this result can be streamed.
    fn check_streams(&self, py: Python<'_>, args: usize, result: usize) -> PyResult<()> {
        self.item_type(py, args).and(self.item_type(py, result)).map(drop)
    }

    /// `index` is a method's arguments or its result.
    fn encode_item<'py>(
        &self,
        index: usize,
        value: &Bound<'py, PyAny>,
        max_depth: usize,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let py = value.py();
        let (codec, ty) = (self.codec(py, "binary", Some(max_depth))?, self.item_type(py, index)?);
        Ok(PyBytes::new(py, &codec.encode(&mut self.values(py), ty, value).map_err(invalid(py))?))
    }

    fn decode_item<'py>(
        &self,
        py: Python<'py>,
        index: usize,
        data: &[u8],
        max_depth: usize,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (codec, ty) = (self.codec(py, "binary", Some(max_depth))?, self.item_type(py, index)?);
        codec.decode(&mut self.values(py), ty, data).map_err(invalid(py))
    }

    /// `thrown` is the position in the result of the exception that `value` is.
    fn encode_result<'py>(
        &self,
        result: usize,
        thrown: Option<usize>,
        value: &Bound<'py, PyAny>,
        max_depth: usize,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let (py, value) = (value.py(), Some(value).filter(|value| !value.is_none()));
        let bytes = self.codec(py, "binary", Some(max_depth))?.encode_result(
            &mut self.values(py),
            result,
            thrown,
            value,
        );
        Ok(PyBytes::new(py, &bytes.map_err(invalid(py))?))
    }

    /// Whether the method threw, and what it threw or returned.
    fn decode_result<'py>(
        &self,
        py: Python<'py>,
        result: usize,
        failed: bool,
        data: &[u8],
        max_depth: usize,
    ) -> PyResult<(bool, Option<Bound<'py, PyAny>>)> {
        let outcome = self.codec(py, "binary", Some(max_depth))?.decode_result(
            &mut self.values(py),
            result,
            failed,
            data,
        );
        Ok(match outcome.map_err(invalid(py))? {
            Outcome::Returned(value) => (false, value),
            Outcome::Threw(exception) => (true, Some(exception)),
        })
    }
}

/// Bytes that are not UTF-8 are lone surrogates in a `str`, so that they survive a round trip.
const ESCAPED: (&str, &str) = ("utf-8", "surrogateescape");

#[pyfunction]
pub fn encode_headers<'py>(
    py: Python<'py>,
    headers: Vec<(Bound<'py, PyString>, Bound<'py, PyString>)>,
) -> PyResult<Bound<'py, PyBytes>> {
    let bytes = |text: &Bound<'py, PyString>| {
        text.call_method1(intern!(py, "encode"), ESCAPED)?
            .extract::<PyBackedBytes>()
            .map_err(PyErr::from)
    };
    let pairs = headers.iter().map(|(key, value)| Ok((bytes(key)?, bytes(value)?)));
    let encoded = scheme::encode_headers(pairs.collect::<PyResult<Vec<_>>>()?);
    Ok(PyBytes::new(py, &encoded.map_err(value_error)?))
}

#[pyfunction]
pub fn decode_headers<'py>(py: Python<'py>, data: &[u8]) -> PyResult<Bound<'py, PyDict>> {
    let text = |bytes| match str::from_utf8(bytes) {
        Ok(text) => Ok(PyString::new(py, text).into_any()),
        Err(_) => PyBytes::new(py, bytes).call_method1("decode", ESCAPED),
    };
    let headers = PyDict::new(py);
    for (key, value) in scheme::decode_headers(data).map_err(value_error)? {
        headers.set_item(text(key)?, text(value)?)?;
    }
    Ok(headers)
}

#[pyfunction]
pub fn encode_business_error(
    py: Python<'_>,
    code: i32,
    message: String,
    extra: BTreeMap<String, String>,
) -> PyResult<Bound<'_, PyBytes>> {
    let mut error = BusinessError::new(code, message);
    error.extra = extra;
    Ok(PyBytes::new(py, &error.encode().map_err(value_error)?))
}

#[pyfunction]
pub fn decode_business_error(headers: &[u8]) -> Option<(i32, String, BTreeMap<String, String>)> {
    let error = BusinessError::of(&scheme::decode_headers(headers).ok()?)?;
    Some((error.code, error.message, error.extra))
}
