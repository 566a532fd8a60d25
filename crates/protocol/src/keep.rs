//! What is kept of a step beside its result.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keep {
    pub artifacts: Option<Artifacts>,
    pub commit: Option<Box<Commit>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a property of its own")]
pub struct Artifacts {
    /// Paths or globs, where the step runs.
    pub paths: Vec<String>,
    /// Whether each match keeps only its own name.
    pub flatten: bool,
    /// Whether a path that matches nothing is fine.
    pub are_optional: bool,
    /// The name of a file among them that is to list their modes.
    pub modes: Option<String>,
    /// The driver's folder for them.
    pub folder: String,
    /// Whether the user has chosen that folder, which may then hold other things.
    pub is_shared: bool,
    /// Whether they may replace files that this step has not delivered.
    pub overwrites: bool,
    /// The files of secrets, which are left out.
    pub withheld: Vec<PathBuf>,
    /// Whether the policy lets them come only from the working directory and a plugin's grants.
    pub are_confined: bool,
    /// Whether the volume policies must allow each path, since the step itself could not read it.
    pub are_reviewed: bool,
}

/// The image to save a container as. What is left out stays as in the container's own image.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub image: String,
    pub cmd: Option<Vec<String>>,
    pub entrypoint: Option<Vec<String>>,
    /// A variable with no value takes the one it has on that machine.
    pub env: Vec<(String, Option<String>)>,
    pub labels: Vec<(String, String)>,
    /// As `PORT/PROTOCOL`.
    pub expose: Vec<String>,
    pub user: Option<String>,
    pub workdir: Option<String>,
}

impl Artifacts {
    /// Below the working directory, it holds a folder for each step.
    pub const FOLDER: &str = "artifacts";
}
