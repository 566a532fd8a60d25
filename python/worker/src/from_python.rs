//! Converts the object that a step returned to a protocol `Value`.

use playbook_protocol::{MAX_DEPTH, MAX_NODES, Value};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

const MAX_BYTES: usize = 64 << 20;

/// How many oversized top-level keys are skipped before the whole result is given up. Each one
/// costs the time that it takes to reach a limit.
const MAX_OVERSIZED_KEYS: usize = 4;

/// Converts a step's result. `simplify` is the function of `simplify.py`, which is called for each
/// object that is not plain data.
pub fn result(object: &Bound<PyAny>, simplify: &Bound<PyAny>) -> Value {
    let mut converter =
        Converter { simplify, nodes: 0, bytes: 0, oversized_keys: 0, parents: Vec::new() };
    let value = converter.part(object);
    converter.exceeded_limit().map_or(value, Value::NotData)
}

struct Converter<'a, 'py> {
    simplify: &'a Bound<'py, PyAny>,
    nodes: usize,
    bytes: usize,
    oversized_keys: usize,
    /// The addresses of the containers around the current object, by which a cycle is detected.
    parents: Vec<usize>,
}

impl<'py> Converter<'_, 'py> {
    /// Converts one part of the result. A part that is not data becomes `Value::NotData`, and the
    /// rest of the result stays usable.
    fn part(&mut self, object: &Bound<'py, PyAny>) -> Value {
        let address = object.as_ptr() as usize;
        self.nodes += 1;
        if self.parents.contains(&address) {
            return Value::NotData("it holds itself".into());
        } else if self.parents.len() > MAX_DEPTH {
            return Value::NotData(format!("it is nested more than {MAX_DEPTH} deep"));
        }
        let nodes_before = self.nodes;
        let bytes_before = self.bytes;
        self.parents.push(address);
        let value = self.value(object);
        self.parents.pop();
        value.unwrap_or_else(|error| {
            // A top-level key that is dropped does not count against the limits of later keys.
            if self.parents.len() == 1
                && self.oversized_keys < MAX_OVERSIZED_KEYS
                && self.exceeded_limit().is_some()
            {
                self.oversized_keys += 1;
                self.nodes = nodes_before;
                self.bytes = bytes_before;
            }
            Value::NotData(error.value(object.py()).to_string())
        })
    }

    /// Describes the size limit that the result has exceeded, if any.
    fn exceeded_limit(&self) -> Option<String> {
        if self.nodes > MAX_NODES {
            return Some(format!("it holds more than {MAX_NODES} values"));
        }
        (self.bytes > MAX_BYTES).then(|| format!("it is larger than {} MiB", MAX_BYTES >> 20))
    }

    /// Like `part`, but fails once a limit is exceeded, which also stops the container's
    /// conversion.
    fn child(&mut self, object: &Bound<'py, PyAny>) -> PyResult<Value> {
        let value = self.part(object);
        self.exceeded_limit().map_or(Ok(value), not_data)
    }

    fn value(&mut self, object: &Bound<'py, PyAny>) -> PyResult<Value> {
        if object.is_none() {
            Ok(Value::Null)
        } else if let Ok(flag) = object.cast::<PyBool>() {
            Ok(Value::Bool(flag.is_true()))
        } else if object.is_instance_of::<PyInt>() {
            integer(object)
        } else if let Ok(number) = object.cast::<PyFloat>() {
            Ok(Value::Float(number.value()))
        } else if let Ok(text) = object.cast::<PyString>() {
            let text = text.to_cow()?;
            self.bytes += text.len();
            self.exceeded_limit().map_or_else(|| Ok(Value::Text(text.into_owned())), not_data)
        } else if object.is_instance_of::<PyList>()
            || object.is_instance_of::<PyTuple>() && !object.hasattr("_fields")?
        {
            let items = object.try_iter()?.map(|item| self.child(&item?));
            items.collect::<PyResult<_>>().map(Value::List)
        } else if object.is_instance_of::<PyDict>() {
            self.mapping(object)
        } else {
            self.child(&self.simplify.call1((object,))?)
        }
    }

    fn mapping(&mut self, dict: &Bound<'py, PyAny>) -> PyResult<Value> {
        let mut entries = Vec::new();
        // `items()` respects the order of a subclass that keeps its own.
        for item in dict.call_method0("items")?.try_iter()? {
            let (key, value): (Bound<PyAny>, Bound<PyAny>) = item?.extract()?;
            let key = self.child(&key)?;
            if matches!(key, Value::List(_) | Value::Map(_) | Value::NotData(_)) {
                return not_data("it has a key that is neither text nor a number".into());
            }
            entries.push((key, self.child(&value)?));
        }
        Ok(Value::Map(entries))
    }
}

fn integer(object: &Bound<PyAny>) -> PyResult<Value> {
    object.extract().map(Value::Int).or_else(|_| {
        let int = object.py().get_type::<PyInt>();
        let digits = int.call_method1("__repr__", (object,))?;
        Ok(Value::BigInt(digits.extract()?))
    })
}

fn not_data<T>(why: String) -> PyResult<T> {
    Err(PyValueError::new_err(why))
}
