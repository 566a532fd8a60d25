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
    /// Its container and interpreter are ready, and the step's own code starts now.
    Started,
    /// The step's own code has ended, and its `timeout` with it.
    Ended,
    Artifact(Piece),
    /// Where it is, or why it waits.
    Situation(String),
    /// The agent is still there. It is of no job.
    Pulse,
    /// A background step has passed its `ready`.
    Ready,
    /// The ids of its image and its services'.
    Images(String),
    /// What the step's code has been seen to read and load.
    Used(Box<Usage>),
    /// The step is ready for one `Input::Stdin`.
    WantsInput,
    /// May still follow `Done`, from a process that the step left running.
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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// The keys of the context that it has read, absent ones too. `None` stands for all of them.
    pub keys: Option<Vec<String>>,
    /// The variables that the project's own Python code has read. `None` stands for all of them.
    pub variables: Option<Vec<String>>,
    /// The commands that it has started, each as a line for a shell.
    pub commands: Vec<String>,
    pub modules: Vec<Module>,
    /// The distributions that it has loaded, each as its `site-packages` folder and then its name.
    pub packages: Vec<PathBuf>,
    /// Whether other Python processes have run its code, and may have loaded more.
    pub has_children: bool,
}

/// A file that Python has loaded from outside `site-packages` and the standard library.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Module {
    /// The absolute path where the step has run.
    pub path: PathBuf,
    /// The index of the function's root that holds the file, if one does, and the path from there.
    pub within: Option<(usize, PathBuf)>,
    /// The digest of the source at the moment it was loaded. A compiled module has none.
    pub digest: Option<Digest>,
}

/// How far a transfer has come, in bytes. The job's next event of another kind ends it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub label: String,
    pub done: u64,
    pub total: u64,
}

/// The result of a step that succeeded, or why it did not.
pub type Outcome = Result<Value, Failure>;
