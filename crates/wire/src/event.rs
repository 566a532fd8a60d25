use std::path::PathBuf;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Failure, Piece, Review, Spool, Value};

/// Something that happened to a job.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    Log(Level, String),
    Progress(Progress),
    /// The job waits for an `Input::Verdict`.
    Review(Box<Review>),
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
    /// The local modules that a Python step has loaded: each the index of one of its function's
    /// roots, and a path from there.
    Imported(Vec<(usize, PathBuf)>),
    /// The step is ready for one `Input::Stdin`.
    WantsInput,
    /// May still follow `Done`, from a process that the step left running.
    Output(Stream, Bytes),
    Done(Outcome),
    /// Much `Output`. It crosses a channel as that, so it must stay the last of these.
    #[serde(skip)]
    Spooled(Stream, Spool),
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

/// How far a transfer has come, in bytes. The job's next event of another kind ends it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub label: String,
    pub done: u64,
    pub total: u64,
}

pub type Outcome = Result<Returned, Failure>;

/// The result of a step that succeeded.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Returned {
    Data(Value),
    /// Why it cannot be passed on. Only a step that uses the result fails for that.
    NotData(String),
}

impl Returned {
    pub const NOTHING: Self = Self::Data(Value::Null);
}
