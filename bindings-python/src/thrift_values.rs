//! Python objects as Thrift values: the decoder's [`Builder`] and the encoder's [`Source`].

use std::borrow::Cow;
use std::collections::HashMap;

use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PyMapping,
    PyMemoryView, PySet, PyString, PyTuple, PyType,
};
use pyo3::{IntoPyObjectExt, intern};
use tchannel_core::thrift::{Builder, Error, Result, Scalar, Schema, Source, Type, format_uuid};

use crate::convert::to_bytes;

type Object<'py> = Bound<'py, PyAny>;

pub struct StructClass {
    pub class: Py<PyType>,
    /// Makes an instance without running `__init__`.
    pub new: Py<PyAny>,
    pub fields: Vec<Py<PyString>>,
}

pub struct PyValues<'a, 'py> {
    pub py: Python<'py>,
    pub schema: &'a Schema,
    pub classes: &'a [StructClass],
    pub enum_members: &'a [Vec<Py<PyAny>>],
    /// The UTF-8 of the last string read. Python 3.9's stable ABI cannot borrow it from a `str`.
    pub utf8: Option<Bound<'py, PyBytes>>,
}

impl<'py> PyValues<'_, 'py> {
    #[inline]
    fn to_object(&self, value: impl IntoPyObject<'py>) -> Result<Object<'py>> {
        value.into_bound_py_any(self.py).map_err(Error::new)
    }

    fn upcast<T>(&self, object: PyResult<Bound<'py, T>>) -> Result<Object<'py>> {
        object.map(Bound::into_any).map_err(Error::new)
    }
}

/// Guards against hash flooding. Python salts only the hashes of strings and bytes, so a peer could
/// choose UUIDs, tuples or structs that collide, and make a set or a dict take quadratic time.
fn check_hash_collisions<'a, 'py: 'a>(
    keys: impl ExactSizeIterator<Item = &'a Object<'py>>,
) -> Result<()> {
    const MAX_COLLISIONS: usize = 64;
    if keys.len() <= MAX_COLLISIONS {
        return Ok(());
    }
    let mut counts = HashMap::<isize, usize>::new();
    for key in
        keys.take_while(|key| !key.is_instance_of::<PyString>() && !key.is_instance_of::<PyInt>())
    {
        let count = counts.entry(key.hash().map_err(Error::new)?).or_default();
        *count += 1;
        if *count > MAX_COLLISIONS {
            return Err(Error::new(format_args!(
                "more than {MAX_COLLISIONS} keys have the same hash"
            )));
        }
    }
    Ok(())
}

/// A map's key or a set's item must be hashable. Inside one (`in_key`), a list becomes a tuple, a
/// set a frozenset, and a map a tuple of pairs.
impl<'py> Builder for PyValues<'_, 'py> {
    type Value = Object<'py>;

    fn bool(&mut self, value: bool) -> Result<Object<'py>> {
        self.to_object(value)
    }

    fn int(&mut self, value: i32) -> Result<Object<'py>> {
        self.to_object(value)
    }

    fn i64(&mut self, value: i64) -> Result<Object<'py>> {
        self.to_object(value)
    }

    fn double(&mut self, value: f64) -> Result<Object<'py>> {
        self.to_object(value)
    }

    fn string(&mut self, value: &str) -> Result<Object<'py>> {
        self.to_object(value)
    }

    fn binary(&mut self, value: &[u8]) -> Result<Object<'py>> {
        self.to_object(value)
    }

    fn uuid(&mut self, value: [u8; 16]) -> Result<Object<'py>> {
        self.upcast(
            self.py
                .import("uuid")
                .and_then(|uuid| uuid.call_method1("UUID", (format_uuid(value),))),
        )
    }

    fn member(&mut self, index: usize, position: usize) -> Result<Object<'py>> {
        Ok(self.enum_members[index][position].bind(self.py).clone())
    }

    fn list(&mut self, items: Vec<Object<'py>>, in_key: bool) -> Result<Object<'py>> {
        if in_key {
            self.upcast(PyTuple::new(self.py, items))
        } else {
            self.upcast(PyList::new(self.py, items))
        }
    }

    fn set(&mut self, items: Vec<Object<'py>>, in_key: bool) -> Result<Object<'py>> {
        check_hash_collisions(items.iter())?;
        if in_key {
            self.upcast(PyFrozenSet::new(self.py, items))
        } else {
            self.upcast(PySet::new(self.py, items))
        }
    }

    fn map(&mut self, _: &Type, entries: Vec<Object<'py>>, in_key: bool) -> Result<Object<'py>> {
        let mut pairs = entries.chunks_exact(2).map(|entry| (&entry[0], &entry[1]));
        if in_key {
            return self.upcast(PyTuple::new(self.py, pairs));
        }
        check_hash_collisions(entries.iter().step_by(2))?;
        let dict = PyDict::new(self.py);
        self.upcast(pairs.try_for_each(|(key, value)| dict.set_item(key, value)).map(|()| dict))
    }

    fn structure(
        &mut self,
        index: usize,
        values: impl Iterator<Item = Option<Object<'py>>>,
    ) -> Result<Object<'py>> {
        let StructClass { class, new, fields } = &self.classes[index];
        let instance = self.upcast(new.bind(self.py).call1((class,)))?;
        for (name, value) in fields.iter().zip(values) {
            instance.setattr(name, value).map_err(Error::new)?;
        }
        Ok(instance)
    }
}

/// Checked before extraction, because Python 3.9 would also convert a `Decimal` or a `UUID`.
fn is_integer(value: &Object<'_>) -> bool {
    value.is_instance_of::<PyInt>()
        || value.hasattr(intern!(value.py(), "__index__")).unwrap_or(false)
}

fn type_name(value: &Object<'_>) -> String {
    value.get_type().name().map_or_else(|_| "an object".into(), |name| name.to_string())
}

impl<'py> Source for PyValues<'_, 'py> {
    type Value = Object<'py>;

    #[inline]
    fn scalar<'a>(&'a mut self, value: &'a Object<'py>, ty: &Type) -> Result<Scalar<'a>> {
        // Exact types come first: that check compares pointers, while the others call into Python.
        if value.is_exact_instance_of::<PyInt>()
            && let Ok(int) = value.extract::<i64>()
        {
            Ok(Scalar::Int(int.into()))
        } else if let Ok(float) = value.cast_exact::<PyFloat>() {
            Ok(Scalar::Double(float.value()))
        } else if let Ok(text) = value.cast::<PyString>() {
            if *ty != Type::String {
                return text.to_cow().map(Scalar::Text).map_err(Error::new);
            }
            Ok(Scalar::Utf8(self.utf8.insert(text.encode_utf8().map_err(Error::new)?).as_bytes()))
        } else if let Ok(value) = value.cast::<PyBool>() {
            Ok(Scalar::Bool(value.is_true()))
        } else if let Ok(bytes) = value.cast::<PyBytes>() {
            Ok(Scalar::Bytes(bytes.as_bytes().into()))
        } else if let Ok(float) = value.cast::<PyFloat>() {
            Ok(Scalar::Double(float.value()))
        } else if is_integer(value)
            && let Ok(int) = value.extract::<i64>().map(i128::from).or_else(|_| value.extract())
        {
            Ok(Scalar::Int(int))
        } else if value.is_instance_of::<PyByteArray>() || value.is_instance_of::<PyMemoryView>() {
            to_bytes(value, "binary")
                .map(|bytes| Scalar::Bytes(Cow::Owned(bytes.into())))
                .map_err(Error::new)
        } else if *ty == Type::Uuid
            && let Ok(bytes) = value.getattr(intern!(self.py, "bytes")).and_then(|b| b.extract())
        {
            Ok(Scalar::Bytes(Cow::Owned(bytes)))
        } else {
            Ok(Scalar::Other(type_name(value)))
        }
    }

    fn items(&mut self, value: &Object<'py>) -> Result<Vec<Object<'py>>> {
        if let Ok(list) = value.cast::<PyList>() {
            return Ok(list.iter().collect());
        }
        // These types are iterable, but passing one for a list is always a mistake.
        let is_mistake = value.is_instance_of::<PyString>()
            || value.is_instance_of::<PyBytes>()
            || value.is_instance_of::<PyDict>();
        match value.try_iter() {
            Ok(items) if !is_mistake => items.collect::<PyResult<_>>().map_err(Error::new),
            _ => Err(Error::mismatch("a list or a set", type_name(value))),
        }
    }

    fn entries(&mut self, value: &Object<'py>, _: &Type) -> Result<Vec<Object<'py>>> {
        if let Ok(dict) = value.cast::<PyDict>() {
            return Ok(dict.iter().flat_map(<[_; 2]>::from).collect());
        }
        let pairs = value
            .cast::<PyMapping>()
            .map_or_else(|_| Ok(value.clone()), |m| m.items().map(Bound::into_any));
        let pairs = pairs.and_then(|pairs| pairs.extract::<Vec<(Object<'py>, Object<'py>)>>());
        let pairs = pairs.map_err(|_| Error::mismatch("a dict", type_name(value)))?;
        Ok(pairs.into_iter().flat_map(<[_; 2]>::from).collect())
    }

    fn fields(
        &mut self,
        value: &Object<'py>,
        index: usize,
        into: &mut Vec<Option<Object<'py>>>,
    ) -> Result<()> {
        let (StructClass { class, fields, .. }, definition) =
            (&self.classes[index], &self.schema.structs[index]);
        let given = |value: Object<'py>| Some(value).filter(|value| !value.is_none());
        if let Ok(dict) = value.cast::<PyDict>() {
            let (start, mut at) = (into.len(), 0);
            into.resize(start + fields.len(), None);
            for (name, value) in dict {
                at = definition.position(&name.str().map_err(Error::new)?.to_string_lossy(), at)?;
                into[start + at] = given(value);
            }
            return Ok(());
        }
        let class = class.bind(self.py);
        let is_from_another_load =
            || class.call_method1(intern!(self.py, "_thrift_accepts"), (value,))?.is_truthy();
        if !value.is_instance(class).unwrap_or(false)
            && !is_from_another_load().map_err(Error::new)?
        {
            return Err(Error::mismatch(&definition.name, type_name(value)));
        }
        fields.iter().try_for_each(|name| {
            value.getattr(name).map(|field| into.push(given(field))).map_err(Error::new)
        })
    }
}
