use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Digest, Failure, Job, JobEvent, Mount, TerminalSize};

/// Tells the jobs on one channel apart. The sender of the job chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct JobId(pub usize);

/// A message to an agent. Input that ends without `Finish` makes the agent kill all that it
/// started.
#[derive(Debug, Serialize, Deserialize)]
pub enum AgentRequest {
    Blob(Digest, Bytes),
    Start(JobId, Box<Job>),
    Signal(JobId, Signal),
    Input(JobId, Input),
    /// No more jobs follow. Winding down runs as a job of its own, so that it has output, can be
    /// signalled and ends with `Done`. With a signal, it also stops what steps left running. Its
    /// result is whether no other process is left in the container.
    Finish(JobId, Option<Signal>),
    /// The sender is still there.
    Pulse,
}

/// Something for a job that is running.
#[derive(Debug, Serialize, Deserialize)]
pub enum Input {
    /// The mounts that may be made, in the order of the review.
    Verdict(Result<Vec<Mount>, Failure>),
    /// Empty at the end of the input.
    Stdin(Bytes),
    Resize(TerminalSize),
}

/// A message from an agent.
#[derive(Debug, Serialize, Deserialize)]
pub struct AgentMessage {
    pub job: JobId,
    pub event: JobEvent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Signal {
    /// The user pressed Ctrl-C. A Python step gets INT, and any other is stopped as by `Terminate`.
    Interrupt,
    Terminate,
    Kill,
}
