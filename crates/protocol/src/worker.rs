//! The messages between an agent and a Python worker.

use std::ffi::OsString;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Context, Digest, Outcome};

/// A message from the agent to the worker.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Blob(Digest, Bytes),
    Call(Call),
}

/// A request to call one function.
#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    pub source: OsString,
    pub function: String,
    pub cwd: OsString,
    pub context: Context,
    /// The variables that are the worker's own, which a fork must not take over from its server.
    pub variables: Vec<(String, String)>,
    /// Whether the interpreter exits after this call. The call then lasts until the interpreter's
    /// threads have ended.
    pub is_last: bool,
}

/// The worker's response to a [`Call`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub outcome: Outcome,
    /// The files of the modules that this call imported.
    pub imported: Vec<OsString>,
    /// The digests of the user's own source files, as they were when this call loaded them.
    pub sources: Vec<(OsString, Digest)>,
    /// This field and the next three mean the same as in [`Usage`](crate::Usage).
    pub keys: Option<Vec<String>>,
    pub variables: Option<Vec<String>>,
    pub commands: Vec<String>,
    pub has_children: bool,
    /// Whether the interpreter can run another step.
    pub reusable: bool,
}

/// What an interpreter that was asked to be a fork server reports once its imports are done.
#[derive(Debug, Serialize, Deserialize)]
pub struct WarmUpReport {
    /// Why the interpreter cannot fork. The interpreter then serves as a worker for one step.
    pub obstacle: Option<String>,
    /// The files and folders that the imports depend on.
    pub imported: Vec<OsString>,
}
