use serde::{Deserialize, Serialize};

use crate::{Map, Value};

/// What an importer is told beside the file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    /// The words after `--`.
    pub args: Vec<String>,
    /// As `facts` in an expression.
    pub facts: Map,
}

/// An importer's answer. It holds either `playbook` or `print`.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Imported {
    /// It is checked like one that was written by hand.
    pub playbook: Option<Value>,
    /// Text to write instead of running anything.
    pub print: Option<String>,
    /// Shown before the run.
    pub warnings: Vec<String>,
    /// Each step's line in the file, from 1.
    pub lines: Vec<usize>,
    /// Whether a failed step's own exit code becomes playbook's.
    pub pass_exit_code: bool,
}
