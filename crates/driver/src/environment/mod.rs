//! Reads what a step's environment is made from. The agent where the step runs then makes it.

mod conda_file;
mod local;
mod pinning;
mod project;
mod reader;
mod requirements;
mod script_header;

use std::path::PathBuf;

pub use local::{SourceDigests, files_of};
pub use pinning::{merged, pin};
use playbook_format::diagnostic::Span;
use playbook_protocol::{Digest, Job, ProbeSubject, Recipe};
// The fuzzer gives the reader files that are not on a disk.
#[doc(hidden)]
pub use reader::{Reader, Text};
pub(crate) use script_header::has_header;

/// The name of the item of a task's settings that has the digest of its environment's contents.
pub const CONTENTS_ITEM: &str = "environment";

/// An environment as a step asks for it, with its files read.
#[derive(Clone)]
pub struct Environment {
    pub identity: Identity,
    pub recipe: Recipe,
    /// Where the playbook asks for the environment.
    pub span: Span,
    /// The files and folders that a tool reads, from the step's folder.
    pub(crate) needed_paths: Vec<PathBuf>,
}

/// Identifies an environment in a lock file. Neither part depends on the machine or the folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// One line for people, without credentials.
    pub name: String,
    /// Changes whenever the environment would have to be resolved again.
    pub digest: Digest,
}

/// An environment that the check has found a step to use.
pub struct Use {
    /// The step's index.
    pub step: usize,
    pub environment: Environment,
    /// The query that asks for the environment where the step runs.
    pub(crate) query: Job,
    /// Whether an earlier step may install a tool that the environment needs.
    pub(crate) may_get_tools: bool,
    /// A variable that chooses the packages, and that only the run knows the value of.
    pub(crate) unknown_variable: Option<String>,
}

impl Use {
    /// Stands for the machine or the image that the environment is made in.
    pub(crate) fn place(&self) -> String {
        let hops = self.query.route.hops();
        hops.flat_map(|hop| [hop.kind().label(), " ", hop.software(), "\n"]).collect()
    }
}

impl Environment {
    /// Whether a lock file has to pin the packages. A project has a lock file of its own.
    pub fn needs_pin(&self) -> bool {
        self.recipe.project.is_none()
    }
}

/// Whether `name`, in the settings of a task's key, stands for a part of the task's environment.
pub fn is_item(name: &str) -> bool {
    name == CONTENTS_ITEM || matches!(ProbeSubject::parse(name), Some(ProbeSubject::Package(_)))
}
