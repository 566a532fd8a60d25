use std::ffi::OsString;
use std::fs::File;
use std::io::{BufReader, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};

use playbook_protocol::worker::{Answer, Call, Request, Warmed};
use playbook_protocol::{Digest, Failure, KnownBlobs, Outcome, frame};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString, PyTuple};

use crate::{from_python, to_python};

/// Answers calls until the agent closes `requests`. `roots` lead `sys.path`. With `serving`, this
/// process is a fork server if it can be one, and its children answer the calls.
#[pyfunction]
pub fn serve(
    py: Python<'_>,
    requests: RawFd,
    answers: RawFd,
    roots: &Bound<'_, PyAny>,
    serving: Option<Bound<'_, PyTuple>>,
) -> PyResult<()> {
    // SAFETY: the agent opened these descriptors for us alone.
    let [mut requests, mut answers] =
        [requests, answers].map(|fd| unsafe { File::from_raw_fd(fd) });
    let context_type = define(py, include_str!("context.py"), "Context")?;
    let runner = define(py, include_str!("runner.py"), "Runner")?.call1((roots,))?;
    let watcher = define(py, include_str!("watcher.py"), "Watcher")?;
    let tools = Tools {
        watcher: watcher.call1((&context_type, runner.getattr("is_installed")?))?,
        context_type,
        runner,
        simplify: define(py, include_str!("simplify.py"), "simplify")?,
    };
    tools.runner.setattr("on_source", tools.watcher.getattr("note_source")?)?;
    if let Some(serving) = serving {
        let session: Option<i32> = frame::read(&mut requests)?;
        let warm_up = define(py, include_str!("warm_up.py"), "WarmUp")?;
        let warm_up = warm_up.call1((&tools.runner, serving.get_item(1)?, serving.get_item(2)?))?;
        let server = define(py, include_str!("fork_server.py"), "ForkServer")?
            .call1((serving.get_item(0)?,))?;
        let (obstacle, imported): (Option<String>, _) =
            warm_up.call_method1("run", (session,))?.extract()?;
        let can_fork = obstacle.is_none();
        flush_c_streams();
        answers.write_all(&frame::encode(&Warmed { obstacle, imported })?)?;
        if can_fork {
            let own = (requests.as_raw_fd(), answers.as_raw_fd());
            // Only a child returns from this, with its own channel in the place of ours.
            server.call_method1("serve", own)?;
            warm_up.call_method0("reseed")?;
        }
        server.call_method0("close")?;
    }
    // The fork that has made this process is not the step's.
    tools.watcher.setattr("has_forked", false)?;
    answer_calls(&tools, BufReader::new(requests), answers)?;
    tools.runner.call_method0("finish").map(drop)
}

/// The parts of the worker that are written in Python.
struct Tools<'py> {
    context_type: Bound<'py, PyAny>,
    runner: Bound<'py, PyAny>,
    simplify: Bound<'py, PyAny>,
    watcher: Bound<'py, PyAny>,
}

fn answer_calls(tools: &Tools, mut requests: BufReader<File>, mut answers: File) -> PyResult<()> {
    let mut blobs = KnownBlobs::default();
    // Threads that a step left behind keep running while we wait.
    while let Some(request) = tools.runner.py().detach(|| frame::read(&mut requests))? {
        match request {
            Request::Blob(digest, bytes) => blobs.insert(digest, bytes),
            Request::Call(mut call) => {
                blobs.fill(call.context.blobs())?;
                let answer = frame::encode(&answer(tools, &call)?)?;
                // An agent that has signalled the step no longer listens.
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
    // Marks the frames to leave out of tracebacks.
    globals.set_item("__playbook__", true)?;
    globals.set_item("SOURCE", source)?;
    builtins.call_method1("exec", (source, &globals))?;
    globals.as_any().get_item(name)
}

fn answer(tools: &Tools, call: &Call) -> PyResult<Answer> {
    let (name, value) = &call.variable;
    tools.runner.py().import("os")?.getattr("environ")?.set_item(name, value)?;
    let outer = tools.watcher.getattr("context_type")?;
    let (outcome, is_kept) = match to_python::context(&outer, &tools.context_type, &call.context) {
        Ok(context) => run(tools, call, &context)?,
        Err(error) => {
            (Err(Failure::step(format!("its context cannot be given to Python: {error}"))), true)
        }
    };
    let (keys, variables, commands, has_children) =
        tools.watcher.call_method1("report", (is_kept,))?.extract()?;
    let (imported, sources, reusable): (_, Vec<(OsString, Bound<PyBytes>)>, _) =
        tools.runner.call_method1("settle", (call.is_last,))?.extract()?;
    let sources =
        sources.into_iter().map(|(path, text)| (path, Digest::of(text.as_bytes()))).collect();
    flush_c_streams();
    Ok(Answer { outcome, imported, sources, keys, variables, commands, has_children, reusable })
}

/// Also returns whether anything still holds the context: the result, a global or a thread.
fn run(tools: &Tools, call: &Call, context: &Bound<PyAny>) -> PyResult<(Outcome, bool)> {
    let arguments = (&call.source, &call.function, &call.cwd, context);
    let (problem, value): (Option<Bound<PyString>>, Bound<PyAny>) =
        tools.runner.call_method1("call", arguments)?.extract()?;
    if let Some(problem) = problem {
        return Ok((Err(Failure::step(problem.to_string_lossy())), true));
    }
    // SAFETY: the pointer is that of a live object, and we hold the interpreter's lock.
    let is_kept = || unsafe { pyo3::ffi::Py_REFCNT(context.as_ptr()) } > 1;
    if is_kept() {
        // SAFETY: we hold the interpreter's lock. What holds the context may be garbage in a cycle.
        unsafe { pyo3::ffi::PyGC_Collect() };
    }
    Ok((Ok(from_python::result(&value, &tools.simplify)), is_kept()))
}

fn flush_c_streams() {
    // SAFETY: a null stream asks for all of C's output buffers to be flushed.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}
