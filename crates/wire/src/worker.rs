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
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub outcome: Outcome,
    /// The files of the modules that this call imported.
    pub imported: Vec<OsString>,
    /// Whether the interpreter is fit to run another step.
    pub reusable: bool,
}
