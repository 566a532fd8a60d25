//! The messages that cross the channel to and from an agent.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Digest, Failure, Job, JobEvent, Mount, TerminalSize};

/// Identifies a job on one channel. The sender of the job chooses the id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct JobId(pub usize);

/// A message to an agent. If the agent's input ends without `Finish`, the agent kills all the
/// processes that it started.
#[derive(Debug, Serialize, Deserialize)]
pub enum AgentRequest {
    Blob(Digest, Bytes),
    Start(JobId, Box<Job>),
    Signal(JobId, Signal),
    Input(JobId, Input),
    /// No more jobs follow. The shutdown runs as a job of its own, so that it has output, can be
    /// signalled and ends with `Done`. With a signal, the shutdown also stops what steps left
    /// running. The result is whether no other process is left in the container.
    Finish(JobId, Option<Signal>),
    /// A keep-alive message from the sender of the jobs.
    Heartbeat,
}

/// Input for a running job.
#[derive(Debug, Serialize, Deserialize)]
pub enum Input {
    /// The answer to a `JobEvent::Review`: the allowed mounts, in the order of the review.
    Verdict(Result<Vec<Mount>, Failure>),
    /// The answer to a `JobEvent::Unblocked`: the job's task has its slot again. A job that
    /// `awaits_ranks` gets this input once the other ranks have ended.
    Proceed,
    /// Bytes for the step's stdin. An empty chunk marks the end of the input.
    Stdin(Bytes),
    Resize(TerminalSize),
}

/// A message from an agent.
#[derive(Debug, Serialize, Deserialize)]
pub struct AgentMessage {
    pub job: JobId,
    pub event: JobEvent,
}

/// A request to stop a job. The variants are ordered from weakest to strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Signal {
    /// The time limit of the job's Slurm job is near. The step is stopped as by `Terminate`, but
    /// with the signal of this number.
    TimeLimit(i32),
    /// The user pressed Ctrl-C. A Python step gets INT, and any other step is stopped as by
    /// `Terminate`.
    Interrupt,
    Terminate,
    Kill,
}
