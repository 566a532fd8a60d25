//! Starts playbook's agent through a scheduler, for steps with `remote: {plugin: NAME}`.
//!
//! A launcher only submits a script. playbook writes that script, and talks to the agent by itself.
//! Each call has an instance of its own, so a job's id must hold all that later calls need.
//!
//! ```
//! use playbook_sdk::Result;
//! use playbook_sdk::launcher::{Job, JobState, Launcher, Submission};
//! use playbook_sdk::process::Command;
//!
//! struct Spooler;
//!
//! impl Launcher for Spooler {
//!     fn submit(job: &Job) -> Result<Submission> {
//!         let id = Command::new("tsp", &[&job.script]).capture()?.stdout_text();
//!         Ok(Submission::Queued(id.trim().into()))
//!     }
//!
//!     fn status(id: &str) -> Result<JobState> {
//!         Ok(match Command::new("tsp", &["-s", id]).capture()?.stdout_text().trim() {
//!             "queued" => JobState::Waiting("other jobs come first".into()),
//!             "running" => JobState::Running,
//!             other => JobState::Ended(format!("it is {other}")),
//!         })
//!     }
//!
//!     fn cancel(id: &str) -> Result<()> {
//!         Command::new("tsp", &["-r", id]).capture().map(drop)
//!     }
//! }
//!
//! playbook_sdk::export!(r#"{"name": "spooler", "version": "1.0.0"}"#, launcher: Spooler);
//! ```

use serde::Deserialize;

pub use crate::bindings::launcher::exports::playbook::plugin::launcher::{JobState, Submission};
use crate::glue::{Answer, parse};
use crate::{Error, Result, Value};

/// A job to submit. It runs `script` once, on one node.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Job {
    /// The name for the queue to show.
    pub name: String,
    /// The path of an executable file, which takes no arguments and needs no variables.
    pub script: String,
    /// The path for the job's stdout and stderr. playbook shows its end if the job fails to start.
    pub log: String,
    /// The step's `remote.queue`.
    pub queue: Option<String>,
    /// The number of CPUs.
    pub cpus: Option<u32>,
    /// The memory of the whole job, in bytes.
    pub memory: Option<u64>,
    /// The number of GPUs.
    pub gpus: Option<u32>,
    /// The time limit, in seconds.
    pub time: Option<u64>,
    /// The step's `remote.options`, whose form is the launcher's choice. Null if left out.
    pub options: Value,
}

/// The calls of the `launcher` interface. Name the type under `launcher` in
/// [`export!`](crate::export).
pub trait Launcher {
    /// Queues `job`. After [`Submission::Busy`], playbook calls again later.
    fn submit(job: &Job) -> Result<Submission>;

    /// Called while the job's agent has not connected, and after it has gone without warning.
    fn status(id: &str) -> Result<JobState>;

    /// Removes the job from the scheduler. A job that has ended already is no failure.
    fn cancel(id: &str) -> Result<()>;
}

#[doc(hidden)]
pub fn __submit<L: Launcher>(job: &str) -> Answer<Submission> {
    parse("the job", job).and_then(|job| L::submit(&job)).map_err(Error::into_host)
}

#[doc(hidden)]
pub fn __status<L: Launcher>(id: &str) -> Answer<JobState> {
    L::status(id).map_err(Error::into_host)
}

#[doc(hidden)]
pub fn __cancel<L: Launcher>(id: &str) -> Answer<()> {
    L::cancel(id).map_err(Error::into_host)
}

/// Implements the `launcher` interface for `export!`.
#[doc(hidden)]
#[macro_export]
macro_rules! __export_launcher {
    ($plugin:ident, $launcher:path) => {
        impl $crate::bindings::launcher::exports::playbook::plugin::launcher::Guest for $plugin {
            fn submit(job: String) -> $crate::glue::Answer<$crate::launcher::Submission> {
                $crate::launcher::__submit::<$launcher>(&job)
            }

            fn status(id: String) -> $crate::glue::Answer<$crate::launcher::JobState> {
                $crate::launcher::__status::<$launcher>(&id)
            }

            fn cancel(id: String) -> $crate::glue::Answer<()> {
                $crate::launcher::__cancel::<$launcher>(&id)
            }
        }
        $crate::__export!(launcher, export_launcher);
    };
}
