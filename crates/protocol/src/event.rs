//! The events that an agent reports about a job.

use std::path::PathBuf;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Digest, Failure, MountReview, Piece, Value};

/// Something that happened to a job.
#[derive(Debug, Serialize, Deserialize)]
pub enum JobEvent {
    Log(Level, String),
    Progress(Progress),
    /// The job waits for an `Input::Verdict`.
    Review(Box<MountReview>),
    /// The job's container and interpreter are ready, and the step's own code starts.
    Started,
    /// The step's own code has ended, and its `timeout` with it.
    Ended,
    Artifact(Piece),
    /// Text for the user on where the job is, or why it waits.
    Situation(String),
    /// The job waits for something that another task holds, such as a GPU, or in a cluster's queue.
    /// Unless the job is in a queue, its task needs no slot, cores or memory meanwhile.
    Blocked,
    /// The wait after `Blocked` is over. The job goes on once it gets `Input::Proceed`.
    Unblocked,
    /// A keep-alive message from the agent. The event belongs to no job.
    Heartbeat,
    /// A background step has passed its `ready`.
    Ready,
    /// The ids of the images of the job's container and its services.
    Images(String),
    /// What the step's code has been seen to read and load.
    Used(Box<Usage>),
    /// The next bytes that the step has appended to `$PLAYBOOK_METRICS`, which need not end a line.
    Metrics(Bytes),
    /// The step may have written, or tried to write, more metrics than the job will send.
    MetricsCut,
    /// The most resident memory that the job's processes have used, in bytes.
    PeakMemory(u64),
    /// The step is ready for one `Input::Stdin`.
    WantsInput,
    /// Output, which may still follow `Done` if the step left a process running.
    Output(Stream, Bytes),
    Done(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stream {
    Stdout,
    Stderr,
}

/// What a step's code has read, loaded and started, which reuse compares later.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// The context keys that the step has read, absent keys too. `None` stands for all keys.
    pub keys: Option<Vec<String>>,
    /// The variables that the project's own Python code has read. `None` stands for all variables.
    pub variables: Option<Vec<String>>,
    /// The commands that the step has started, each as a line for a shell.
    pub commands: Vec<String>,
    pub modules: Vec<Module>,
    /// The distributions that the step has loaded, each as its `site-packages` folder and then its
    /// name.
    pub packages: Vec<PathBuf>,
    /// Whether other Python processes have run the step's code, and may have loaded more modules.
    pub has_children: bool,
}

/// A file that Python has loaded from outside `site-packages` and the standard library.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Module {
    /// The absolute path where the step has run.
    pub path: PathBuf,
    /// The index of the function's root that holds the file, and the file's path below that root.
    /// `None` if no root holds the file.
    pub within: Option<(usize, PathBuf)>,
    /// The digest of the source at the moment it was loaded. A compiled module has none.
    pub digest: Option<Digest>,
}

/// The progress of a transfer, in bytes. The job's next event of another kind ends the transfer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub label: String,
    pub done: u64,
    pub total: u64,
}

/// The result of a step that succeeded, or why it did not.
pub type Outcome = Result<Value, Failure>;
