//! Converts a context to Python objects. Each step gets new objects, so that one step cannot change
//! the context of another.

use playbook_protocol::{Context, Entries, Value};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyInt, PyList};

/// Builds a step's `ctx` as an instance of `outer`. Each nested mapping is an instance of `class`.
pub fn context<'py>(
    outer: &Bound<'py, PyAny>,
    class: &Bound<'py, PyAny>,
    context: &Context,
) -> PyResult<Bound<'py, PyAny>> {
    let dict = outer.call0()?.cast_into::<PyDict>()?;
    for layer in &context.layers {
        fill(class, &dict, layer.entries()?.as_ref())?;
    }
    Ok(dict.into_any())
}

fn fill<'py>(
    class: &Bound<'py, PyAny>,
    dict: &Bound<'py, PyDict>,
    entries: &Entries,
) -> PyResult<()> {
    entries
        .iter()
        .try_for_each(|(key, value)| dict.set_item(object(class, key)?, object(class, value)?))
}

fn object<'py>(class: &Bound<'py, PyAny>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    let py = class.py();
    match value {
        Value::Null | Value::NotData(_) => Ok(py.None().into_bound(py)),
        Value::Bool(flag) => flag.into_bound_py_any(py),
        Value::Int(number) => number.into_bound_py_any(py),
        Value::BigInt(digits) => py.get_type::<PyInt>().call1((digits,)),
        Value::Float(number) => number.into_bound_py_any(py),
        Value::Text(text) => text.into_bound_py_any(py),
        Value::List(items) => {
            let list = PyList::empty(py);
            for item in items {
                list.append(object(class, item)?)?;
            }
            Ok(list.into_any())
        }
        Value::Map(entries) => {
            let dict = class.call0()?.cast_into::<PyDict>()?;
            fill(class, &dict, entries)?;
            if dict.len() < entries.len() {
                return Err(PyValueError::new_err(
                    "a mapping has keys that are equal in Python, as 1, 1.0 and true are",
                ));
            }
            Ok(dict.into_any())
        }
    }
}
