//! Runs a workflow's steps on the host, in containers or on a cluster.
//!
//! [`plan`] checks a playbook, and [`start`] runs it. The [`RunHandle`] follows the run's events,
//! cancels the run, and waits for its [`Summary`].
//!
//! ```no_run
//! use playbook::{EventKind, Options};
//!
//! # fn main() -> Result<(), playbook::Diagnostics> {
//! let options = Options {
//!     folder: Some("experiments".into()),
//!     set: vec!["epochs=3".into()],
//!     ..Options::default()
//! };
//! let run = playbook::start(playbook::plan("train.yml", &options)?);
//! for event in run.events() {
//!     if let EventKind::TaskEnd(record) = event.kind {
//!         println!("{}: {:?}", record.task.label, record.status);
//!     }
//! }
//! assert_eq!(run.wait().exit_code(), 0);
//! # Ok(())
//! # }
//! ```
//!
//! Every call blocks, and none needs an async runtime. From async code, call them on a thread that
//! may block.
//!
//! # Runs and the process
//!
//! Each run has its own thread, working directory, environment variables and secrets, so a process
//! can hold many runs at once. A run prints nothing, leaves the terminal alone, and installs no
//! signal handler. The exception is Tokio's handler for SIGCHLD, on a kernel without pidfds or
//! after a program such as `ssh` had to be killed. The process must not ignore SIGCHLD.
//!
//! If the process dies, the kernel kills the process group of each running step. To kill the
//! descendants that have left their group too, call [`start_guardian`] first thing in `main`.

#![forbid(unsafe_code)]

mod api;
mod authoring;
mod cli;
mod display;
mod kube_contexts;
mod log_line;
mod observing;
mod options;
mod planning;
mod runnable;
mod shared_cache;

use std::io;
use std::path::Path;

pub use nix::sys::signal::Signal;
use playbook_agent::backends::Backend;
use playbook_agent::backends::apptainer::ApptainerBackend;
use playbook_agent::backends::launcher::LauncherBackend;
use playbook_agent::backends::slurm::SlurmBackend;
use playbook_agent::backends::ssh::SshBackend;
use playbook_docker::DockerBackend;
pub use playbook_driver::schedule::{
    EventKind, LogSettings, MaskedContext, Restored, RunEvent, RunInfo, Status, StepInfo, Stop,
    Summary, TaskInfo, TaskRecord,
};
pub use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span};
pub use playbook_format::yaml::{Entry, Node};
pub use playbook_protocol::{Cause, Fault, Level, Progress, Stream, Value};
use playbook_system::process::current;
use playbook_system::process::tree::Guardian;

pub use self::api::{Plan, RunHandle};
pub use self::cli::command_line;
pub use self::options::Options;

/// Reads and checks the playbook at `path`, and reads the secrets that need no command, also those
/// from plugins. No step runs.
///
/// A relative `path` starts from [`Options::folder`].
///
/// # Errors
///
/// Returns all the errors and warnings at once, with their secrets masked. Planning also fails
/// while this process has another plan or run of the same playbook in the same folder.
pub fn plan(path: impl AsRef<Path>, options: &Options) -> Result<Plan, Diagnostics> {
    Plan::new(path.as_ref(), options)
}

/// Starts a run, and returns at once.
pub fn start(plan: Plan) -> RunHandle {
    plan.start()
}

/// Forks a process that kills all descendants of the running steps if this process dies. Call it
/// once, and keep the value until the last run has ended.
///
/// # Errors
///
/// Fails if the process has a second thread, since a fork would then not be safe.
pub fn start_guardian() -> io::Result<impl Sized> {
    current::require_single_thread()?;
    Guardian::start()
}

/// All back ends. A new kind is added here.
fn backends() -> Vec<Box<dyn Backend>> {
    vec![
        Box::<SshBackend>::default(),
        Box::<SlurmBackend>::default(),
        Box::<LauncherBackend>::default(),
        Box::<playbook_kubernetes::KubernetesBackend>::default(),
        Box::<DockerBackend>::default(),
        Box::<ApptainerBackend>::default(),
    ]
}
