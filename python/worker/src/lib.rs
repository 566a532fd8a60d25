//! The extension module that turns a step's own interpreter into a playbook worker.
//!
//! The Rust code owns the channel to the agent, converts values, and makes the call. The Python
//! files do what only Python code can, such as importing the user's file, forking and printing a
//! traceback.

#![expect(unsafe_code, reason = "the worker calls the C interfaces of Python and libc")]

mod from_python;
mod to_python;
mod worker;

use pyo3::prelude::*;

#[pymodule]
fn _playbook(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(worker::serve, module)?)
}
