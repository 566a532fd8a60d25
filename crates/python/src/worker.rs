use std::ffi::OsString;
use std::fs::File;
use std::io::{BufReader, Write};
use std::os::fd::{FromRawFd, RawFd};

use playbook_wire::worker::{Answer, Call, Request};
use playbook_wire::{Failure, KnownBlobs, Outcome, frame};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};

use crate::{from_python, to_python};

/// Answers calls until the agent closes `requests`. `roots` lead `sys.path`.
#[pyfunction]
pub fn serve(
    py: Python<'_>,
    requests: RawFd,
    answers: RawFd,
    roots: &Bound<'_, PyAny>,
) -> PyResult<()> {
    // SAFETY: the agent opened these descriptors for us alone.
    let [requests, mut answers] = [requests, answers].map(|fd| unsafe { File::from_raw_fd(fd) });
    let context_type = define(py, include_str!("context.py"), "Context")?;
    let runner = define(py, include_str!("runner.py"), "Runner")?.call1((roots,))?;
    let mut requests = BufReader::new(requests);
    let mut blobs = KnownBlobs::default();

    // Threads that a step left behind keep running while we wait.
    while let Some(request) = py.detach(|| frame::read(&mut requests))? {
        match request {
            Request::Blob(digest, bytes) => blobs.insert(digest, bytes),
            Request::Call(mut call) => {
                blobs.fill(call.context.blobs())?;
                let answer = answer(&runner, &context_type, &call)?;
                answers.write_all(&frame::encode(&answer)?)?;
            }
        }
    }
    runner.call_method0("finish").map(drop)
}

/// Runs `source` outside `sys.modules`, and returns what it defines as `name`.
fn define<'py>(py: Python<'py>, source: &str, name: &str) -> PyResult<Bound<'py, PyAny>> {
    let builtins = py.import("builtins")?;
    let globals = PyDict::new(py);
    globals.set_item("__name__", "playbook")?;
    // Marks the frames to leave out of tracebacks.
    globals.set_item("__playbook__", true)?;
    builtins.call_method1("exec", (source, &globals))?;
    globals.as_any().get_item(name)
}

fn answer(runner: &Bound<PyAny>, context_type: &Bound<PyAny>, call: &Call) -> PyResult<Answer> {
    let outcome = match to_python::context(context_type, &call.context) {
        Ok(context) => run(runner, call, context)?,
        Err(error) => Err(Failure::step(format!("its context cannot be given to Python: {error}"))),
    };
    let (imported, reusable): (Vec<OsString>, bool) = runner.call_method0("settle")?.extract()?;
    // SAFETY: a null stream asks for all of C's output buffers to be flushed.
    unsafe { libc::fflush(std::ptr::null_mut()) };
    Ok(Answer { outcome, imported, reusable })
}

fn run(runner: &Bound<PyAny>, call: &Call, context: Bound<PyAny>) -> PyResult<Outcome> {
    let arguments = (&call.source, &call.function, &call.cwd, context);
    let (problem, value): (Option<Bound<PyString>>, Bound<PyAny>) =
        runner.call_method1("call", arguments)?.extract()?;
    Ok(match problem {
        Some(problem) => Err(Failure::step(problem.to_string_lossy())),
        None => Ok(from_python::result(&value)),
    })
}
