use std::collections::BTreeMap;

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
    /// The working directory, as an absolute path.
    pub directory: String,
    /// For a bundled importer, the texts of its tool's own configuration files, by their names.
    pub files: BTreeMap<String, String>,
    /// All that its earlier answers wanted. What it then cannot find is really missing.
    pub granted: Wants,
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
    /// Values for the playbook's `secrets` that have an `env`. `playbook import` does not print them.
    pub variables: BTreeMap<String, String>,
    /// In place of `playbook` and `print`: a bundled importer is called again with these grants.
    pub wants: Option<Wants>,
}

/// What a file has turned out to need.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wants {
    /// Folders, or files that stand for their folders.
    pub read: Vec<String>,
    /// As `HOST:PORT`.
    pub net: Vec<String>,
}
