//! The input and the result of an importer.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Map, Value};

/// What an importer receives besides the file's path and text.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    /// The command line's arguments after `--`.
    pub args: Vec<String>,
    /// The mapping that expressions know as `facts`.
    pub facts: Map,
    /// The working directory, as an absolute path.
    pub directory: String,
    /// For a bundled importer, the texts of its tool's own configuration files, by their names.
    pub files: BTreeMap<String, String>,
    /// The grants that the importer's earlier calls asked for in [`Imported::wants`]. A granted
    /// file that the importer still cannot find is really missing.
    pub granted: Wants,
}

/// The result of an importer, which sets either `playbook` or `print`.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Imported {
    /// The playbook to run, which is validated like a hand-written one.
    pub playbook: Option<Value>,
    /// Text to print instead of running anything.
    pub print: Option<String>,
    /// Warnings to print before the run.
    pub warnings: Vec<String>,
    /// Each step's line in the file, from 1.
    pub lines: Vec<usize>,
    /// Whether a failed step's own exit code becomes playbook's.
    pub pass_exit_code: bool,
    /// The values of the variables that the playbook's `secrets` name under `env`.
    /// `playbook import` does not print these values.
    pub variables: BTreeMap<String, String>,
    /// The grants with which a bundled importer is called again. The importer sets this in place of
    /// `playbook` and `print`.
    pub wants: Option<Wants>,
}

/// The grants that an importer finds it needs while it reads a file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wants {
    /// The folders to read. A file's path stands for its folder.
    pub read: Vec<String>,
    /// The servers to connect to, as `HOST:PORT`.
    pub net: Vec<String>,
}
