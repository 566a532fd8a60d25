//! The artifacts and the image that are kept of a step beside its result.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// What to keep once a step has run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keep {
    pub artifacts: Option<Artifacts>,
    pub commit: Option<Box<Commit>>,
}

/// The files that a step hands back, and the rules for delivering them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a property of its own")]
pub struct Artifacts {
    /// Paths or globs, resolved where the step runs.
    pub paths: Vec<String>,
    /// Whether each match is delivered under its file name alone, without its folders.
    pub flatten: bool,
    /// Whether a path that matches nothing is fine.
    pub are_optional: bool,
    /// The name of an extra file that lists the modes of the artifacts.
    pub modes: Option<String>,
    /// The folder on the driver's machine that receives the artifacts.
    pub folder: String,
    /// Whether the user has chosen `folder`, which may then hold other files too.
    pub is_shared: bool,
    /// Whether the artifacts may replace files that this step has not delivered.
    pub overwrites: bool,
    /// The files that hold secrets, which are left out of the artifacts.
    pub withheld: Vec<PathBuf>,
    /// Whether the policy allows artifacts only from the working directory and a plugin's grants.
    pub are_confined: bool,
    /// Whether the volume policies must allow each path, since the step itself could not read it.
    pub are_reviewed: bool,
}

/// The image to save a container as. A setting that is left out stays as in the container's own
/// image.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub image: String,
    pub cmd: Option<Vec<String>>,
    pub entrypoint: Option<Vec<String>>,
    /// Names and values. A variable without a value inherits it from the machine that starts the
    /// container.
    pub env: Vec<(String, Option<String>)>,
    pub labels: Vec<(String, String)>,
    /// The exposed ports, each as `PORT/PROTOCOL`.
    pub expose: Vec<String>,
    pub user: Option<String>,
    pub workdir: Option<String>,
}

impl Artifacts {
    /// The default folder for artifacts, below the working directory. Each step has a subfolder
    /// there.
    pub const FOLDER: &str = "artifacts";
}
