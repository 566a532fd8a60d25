//! An interpreter that has made a file's leading imports, and forks a worker for each task.
//! `python/worker/src/fork_server.py` is the interpreter's side.

use std::io;
use std::io::IoSlice;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use playbook_protocol::{Failure, JobEvent, Level};
use playbook_system::channel::JobLink;
use playbook_system::process::child::Child;
use playbook_system::process::tree::{Mark, ProcessTree};
use tokio::net::unix::pipe::Receiver;
use tokio::sync::Mutex;

use super::InterpreterSetup;
use super::imports::Imports;
use super::worker::{Channel, Worker};
use crate::actions::metrics::Metrics;
use crate::actions::process::Process;
use crate::actions::process_env::ProcessEnv;
use crate::actions::pump::Pump;

/// A fork server, which starts when its first worker is asked for.
#[derive(Default)]
pub struct ForkServer(Mutex<Option<WarmState>>);

/// The result of making a file's leading imports.
struct WarmState {
    /// The imported files. Once any of them changes, the imports are made again.
    imports: Imports,
    /// The distributions that the imported files belong to.
    packages: Vec<PathBuf>,
    /// The server's process and control socket. `None` if forking is unsafe after the imports.
    server: Option<(Process, UnixStream)>,
}

impl ForkServer {
    /// Returns a worker that no step has used, and emits `JobEvent::Started`.
    pub async fn worker(
        &self,
        setup: &InterpreterSetup,
        source: &Path,
        env: &ProcessEnv,
        link: &JobLink,
    ) -> Result<Worker, Failure> {
        let mut state = link.unless_signalled(async { Ok(self.0.lock().await) }).await?;
        let current = state.take().filter(|warm| warm.imports.is_current(link));
        let is_started = current.is_none();
        let warm = if let Some(warm) = current {
            state.insert(warm)
        } else {
            let (ours, theirs) = UnixStream::pair()?;
            let mut first =
                Worker::start(setup, Some((theirs.as_raw_fd(), source)), env, link).await?;
            drop(theirs);
            // The imports are the step's own code, so its `timeout` covers them.
            link.emit(JobEvent::Started);
            let (imports, obstacle) = first.warm_up(link).await?;
            if let Some(why) = obstacle {
                link.log(Level::Debug, format!("Each step gets a new Python process, since {why}"));
                *state = Some(WarmState { imports, packages: Vec::new(), server: None });
                return Ok(first);
            }
            state.insert(WarmState {
                packages: imports.packages(),
                imports,
                server: Some((first.process, ours)),
            })
        };
        let packages = warm.packages.clone();
        let forked = match &warm.server {
            Some((_, control)) => Some(link.unless_signalled(fork(control, setup, link)).await),
            None => None,
        };
        if let Some(Err(failure)) = &forked {
            link.log(Level::Debug, format!("Python did not fork: {}", failure.message));
            *state = None;
        }
        drop(state);
        let worker = match forked {
            Some(Ok(mut worker)) => {
                worker.usage.packages = packages;
                worker
            }
            _ => Worker::start(setup, None, env, link).await?,
        };
        if !is_started {
            link.emit(JobEvent::Started);
        }
        Ok(worker)
    }

    /// The server exits once its socket is closed and its children have ended.
    pub async fn stop(&self, link: &JobLink) {
        let server = self.0.lock().await.take().and_then(|warm| warm.server);
        if let Some((mut process, control)) = server {
            drop(control);
            let _ = process.wait(link).await;
        }
    }
}

async fn fork(
    control: &UnixStream,
    setup: &InterpreterSetup,
    link: &JobLink,
) -> Result<Worker, Failure> {
    let (output, [stdout, stderr]) = Pump::start(link, setup.merge_output)?;
    let (channel, [requests, answers]) = Channel::new()?;
    let metrics = Metrics::new()?;
    let (reports, reporter) = io::pipe()?;
    let descriptors: [RawFd; 5] = [
        stdout.as_raw_fd(),
        stderr.as_raw_fd(),
        requests.as_raw_fd(),
        answers.as_raw_fd(),
        reporter.as_raw_fd(),
    ];
    let rights = [ControlMessage::ScmRights(&descriptors)];
    sendmsg::<()>(
        control.as_raw_fd(),
        &[IoSlice::new(b"f")],
        &rights,
        MsgFlags::MSG_NOSIGNAL,
        None,
    )
    .map_err(io::Error::from)?;
    drop((stdout, stderr, requests, answers, reporter));
    let child = Child::forked(Receiver::from_owned_fd(reports.into())?).await?;
    let mark = Mark::guarded();
    mark.apply_to(child.pid);
    let tree = ProcessTree::new(child.pid, mark)?;
    Ok(Worker::new(Process::of(child, tree, output, metrics), channel))
}
