//! The worker's main loop, which reads calls from the agent and writes back their answers.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufReader, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};

use playbook_protocol::worker::{Answer, Call, Request, WarmUpReport};
use playbook_protocol::{Digest, Failure, KnownBlobs, Outcome, frame};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString, PyTuple};

use crate::{from_python, to_python};

/// Answers calls until the agent closes `requests`. `roots` go at the front of `sys.path`.
///
/// `serving` holds a control socket, a source file and a working directory. If it is given and
/// forking is safe, this process becomes a fork server, and its children answer the calls.
#[pyfunction]
pub fn serve(
    py: Python<'_>,
    requests: RawFd,
    answers: RawFd,
    roots: &Bound<'_, PyAny>,
    serving: Option<Bound<'_, PyTuple>>,
) -> PyResult<()> {
    // SAFETY: the agent opened these descriptors for the worker, and nothing else owns them.
    let [mut requests, mut answers] =
        [requests, answers].map(|fd| unsafe { File::from_raw_fd(fd) });
    let context_type = define(py, include_str!("context.py"), "Context")?;
    let runner = define(py, include_str!("runner.py"), "Runner")?.call1((roots,))?;
    let watcher = define(py, include_str!("watcher.py"), "Watcher")?;
    let parts = PythonParts {
        watcher: watcher.call1((&context_type, runner.getattr("is_installed")?))?,
        context_type,
        runner,
        simplify: define(py, include_str!("simplify.py"), "simplify")?,
    };
    parts.runner.setattr("on_source", parts.watcher.getattr("inspect_source")?)?;
    if let Some(serving) = serving {
        let session: Option<i32> = frame::read(&mut requests)?;
        let warm_up = define(py, include_str!("warm_up.py"), "WarmUp")?;
        let warm_up = warm_up.call1((&parts.runner, serving.get_item(1)?, serving.get_item(2)?))?;
        let server = define(py, include_str!("fork_server.py"), "ForkServer")?
            .call1((serving.get_item(0)?,))?;
        let (obstacle, imported): (Option<String>, _) =
            warm_up.call_method1("run", (session,))?.extract()?;
        let can_fork = obstacle.is_none();
        flush_c_streams();
        answers.write_all(&frame::encode(&WarmUpReport { obstacle, imported })?)?;
        if can_fork {
            let own = (requests.as_raw_fd(), answers.as_raw_fd());
            // Only a child returns from `serve`, with its own pipes in place of the server's.
            server.call_method1("serve", own)?;
            warm_up.call_method0("reseed")?;
        }
        server.call_method0("close")?;
    }
    // The fork that created this process must not count as a fork by the step.
    parts.watcher.setattr("has_forked", false)?;
    answer_calls(&parts, BufReader::new(requests), answers)?;
    parts.runner.call_method0("finish").map(drop)
}

/// The parts of the worker that are written in Python.
struct PythonParts<'py> {
    context_type: Bound<'py, PyAny>,
    runner: Bound<'py, PyAny>,
    simplify: Bound<'py, PyAny>,
    watcher: Bound<'py, PyAny>,
}

fn answer_calls(
    parts: &PythonParts,
    mut requests: BufReader<File>,
    mut answers: File,
) -> PyResult<()> {
    let mut blobs = KnownBlobs::default();
    // Detaching from the interpreter lets the threads of an earlier step run during the wait.
    while let Some(request) = parts.runner.py().detach(|| frame::read(&mut requests))? {
        match request {
            Request::Blob(digest, bytes) => blobs.insert(digest, bytes),
            Request::Call(mut call) => {
                blobs.fill(call.context.blobs())?;
                let answer = frame::encode(&answer(parts, &call)?)?;
                // The agent stops reading once it has sent the step a signal.
                if answers.write_all(&answer).is_err() {
                    break;
                }
            }
        }
    }
    Ok(())
}

/// Runs `source` outside `sys.modules`, and returns what it defines as `name`.
fn define<'py>(py: Python<'py>, source: &str, name: &str) -> PyResult<Bound<'py, PyAny>> {
    let builtins = py.import("builtins")?;
    let globals = PyDict::new(py);
    globals.set_item("__name__", "playbook")?;
    // This global marks the frames that tracebacks leave out.
    globals.set_item("__playbook__", true)?;
    globals.set_item("SOURCE", source)?;
    builtins.call_method1("exec", (source, &globals))?;
    globals.as_any().get_item(name)
}

fn answer(parts: &PythonParts, call: &Call) -> PyResult<Answer> {
    let environ = parts.runner.py().import("os")?.getattr("environ")?;
    for (name, value) in &call.variables {
        environ.set_item(name, value)?;
    }
    let outer = parts.watcher.getattr("context_type")?;
    let (outcome, is_kept) = match to_python::context(&outer, &parts.context_type, &call.context) {
        Ok(context) => run(parts, call, &context)?,
        Err(error) => {
            (Err(Failure::step(format!("its context cannot be given to Python: {error}"))), true)
        }
    };
    let (keys, variables, commands, has_children) =
        parts.watcher.call_method1("report", (is_kept,))?.extract()?;
    let (imported, sources, reusable): (_, Vec<(OsString, Bound<PyBytes>)>, _) =
        parts.runner.call_method1("end_step", (call.is_last,))?.extract()?;
    let sources =
        sources.into_iter().map(|(path, text)| (path, Digest::of(text.as_bytes()))).collect();
    flush_c_streams();
    Ok(Answer { outcome, imported, sources, keys, variables, commands, has_children, reusable })
}

/// Calls the step's function. Also returns whether anything still holds the context, such as the
/// result, a global or a thread.
fn run(parts: &PythonParts, call: &Call, context: &Bound<PyAny>) -> PyResult<(Outcome, bool)> {
    let arguments = (&call.source, &call.function, &call.cwd, context);
    let (problem, value): (Option<Bound<PyString>>, Bound<PyAny>) =
        parts.runner.call_method1("call", arguments)?.extract()?;
    if let Some(problem) = problem {
        return Ok((Err(Failure::step(problem.to_string_lossy())), true));
    }
    // SAFETY: the pointer is that of a live object, and we hold the interpreter's lock.
    let is_kept = || unsafe { pyo3::ffi::Py_REFCNT(context.as_ptr()) } > 1;
    if is_kept() {
        // SAFETY: we hold the interpreter's lock. What holds the context may be garbage in a cycle.
        unsafe { pyo3::ffi::PyGC_Collect() };
    }
    Ok((Ok(from_python::result(&value, &parts.simplify)), is_kept()))
}

fn flush_c_streams() {
    // SAFETY: a null stream asks for all of C's output buffers to be flushed.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}
