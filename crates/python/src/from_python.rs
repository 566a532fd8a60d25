//! What a step returned, as data.

use playbook_wire::{MAX_DEPTH, MAX_NODES, Returned, Value};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

const MAX_BYTES: usize = 64 << 20;

pub fn result(object: &Bound<PyAny>) -> Returned {
    match Budget::default().value(object, 0) {
        Ok(value) => Returned::Data(value),
        Err(error) => Returned::NotData(error.value(object.py()).to_string()),
    }
}

#[derive(Default)]
struct Budget {
    nodes: usize,
    bytes: usize,
}

impl Budget {
    fn value(&mut self, object: &Bound<PyAny>, depth: usize) -> PyResult<Value> {
        self.nodes += 1;
        if self.nodes > MAX_NODES {
            return not_data(format!("it holds more than {MAX_NODES} values"));
        }
        if depth > MAX_DEPTH {
            return not_data(format!("it holds itself, or is nested more than {MAX_DEPTH} deep"));
        }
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
            self.spend(text.len())?;
            Ok(Value::Text(text.into_owned()))
        } else if object.is_instance_of::<PyList>() || object.is_instance_of::<PyTuple>() {
            let items = object.try_iter()?.map(|item| self.value(&item?, depth + 1));
            items.collect::<PyResult<_>>().map(Value::List)
        } else if object.is_instance_of::<PyDict>() {
            self.mapping(object, depth)
        } else if object.hasattr("__fspath__")? {
            self.value(&object.call_method0("__fspath__")?, depth + 1)
        } else if object.hasattr("tolist")? {
            // As a list, an array takes many times its own memory: look before converting.
            let size = object.getattr("nbytes").and_then(|size| size.extract());
            self.spend(size.unwrap_or(0))?;
            self.value(&object.call_method0("tolist")?, depth + 1)
        } else {
            not_data(format!("it holds an object of type `{}`", object.get_type().name()?))
        }
    }

    fn mapping(&mut self, dict: &Bound<PyAny>, depth: usize) -> PyResult<Value> {
        let mut entries = Vec::new();
        // Through `items()`, since a subclass may keep an order of its own.
        for item in dict.call_method0("items")?.try_iter()? {
            let (key, value): (Bound<PyAny>, Bound<PyAny>) = item?.extract()?;
            let key = self.value(&key, depth + 1)?;
            if matches!(key, Value::List(_) | Value::Map(_)) {
                return not_data("it holds a dict with a tuple for a key".into());
            }
            entries.push((key, self.value(&value, depth + 1)?));
        }
        Ok(Value::Map(entries))
    }

    fn spend(&mut self, bytes: usize) -> PyResult<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        if self.bytes > MAX_BYTES {
            return not_data(format!("it is larger than {} MiB", MAX_BYTES >> 20));
        }
        Ok(())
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
