//! What an agent and a Python worker say to each other.

use std::ffi::OsString;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Context, Digest, Outcome};

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Blob(Digest, Bytes),
    Call(Call),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    pub source: OsString,
    pub function: String,
    pub cwd: OsString,
    pub context: Context,
    /// The name and value of the variable that marks the step's descendants.
    pub variable: (String, String),
    /// Whether the interpreter exits after this call, which then lasts until its threads have ended.
    pub is_last: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub outcome: Outcome,
    /// The files of the modules that this call imported.
    pub imported: Vec<OsString>,
    /// The digests of the user's own source files, as they were when this call loaded them.
    pub sources: Vec<(OsString, Digest)>,
    /// These four are as in `Usage`.
    pub keys: Option<Vec<String>>,
    pub variables: Option<Vec<String>>,
    pub commands: Vec<String>,
    pub has_children: bool,
    /// Whether the interpreter is fit to run another step.
    pub reusable: bool,
}

/// What an interpreter that was asked to be a fork server says once it has made its imports.
#[derive(Debug, Serialize, Deserialize)]
pub struct WarmUpReport {
    /// Why it cannot fork. It then goes on as a worker for one step.
    pub obstacle: Option<String>,
    /// The files and folders that its imports depend on.
    pub imported: Vec<OsString>,
}
