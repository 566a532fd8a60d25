//! The input and the result of an admission plugin, which allows or denies each task.
//!
//! ```
//! use playbook_sdk::Result;
//! use playbook_sdk::admission::{Decision, Task};
//!
//! fn admit(task: &Task) -> Result<Decision> {
//!     Ok(match task.timeout {
//!         None if task.resources.gpus > 0 && !task.partial => {
//!             Decision::Deny("a GPU needs a `timeout`".into())
//!         }
//!         _ => Decision::Allow,
//!     })
//! }
//!
//! playbook_sdk::export!(r#"{"name": "timed", "version": "1.0.0"}"#, admission: admit);
//!
//! assert_eq!(admit(&Task::default()), Ok(Decision::Allow));
//! ```

use serde::Deserialize;

pub use crate::bindings::admission::exports::playbook::plugin::admission::Decision;
use crate::glue::{self, Answer};
use crate::{Error, Map, Result};

/// A task with its expressions expanded and its secrets masked.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Task {
    /// `check` before the run, `start` as the task starts, `build` once a build has read its
    /// Dockerfile, or `remote` if the policy of a machine that the task was sent to asks.
    pub stage: String,
    /// Whether values that are not known are left out. In `check`, only a plugin whose description
    /// has `"partial_tasks": true` gets such a task. In `remote`, every task is partial.
    pub partial: bool,
    /// The step's label.
    pub name: String,
    /// The step's id.
    pub id: Option<String>,
    /// The step's `action`, as it is written.
    pub action: Option<String>,
    /// The script of a `run` step. The values of its expressions are in `env`.
    pub script: Option<String>,
    /// The program and arguments of a `run` step that is a list of words.
    pub command: Option<Vec<String>>,
    /// The function that the task calls.
    pub function: Option<Function>,
    /// The plugin that provides the task's action, or runs its function.
    pub plugin: Option<Plugin>,
    /// Every image that the task names.
    pub images: Vec<Image>,
    /// Every container that the task starts.
    pub containers: Vec<Container>,
    /// The remote machine that runs the task, as `[USER@]HOST`.
    pub host: Option<String>,
    /// The scheduler in whose queue the task waits, such as `Slurm`.
    pub scheduler: Option<String>,
    /// What the task reserves.
    pub resources: Resources,
    /// The time limit of each attempt, in seconds.
    pub timeout: Option<f64>,
    /// The environment variables that playbook sets for the task. Null unsets a variable.
    pub env: Map,
    /// The task's context.
    pub context: Map,
}

/// A marked function of a whitelisted file.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Function {
    /// The file's absolute path.
    pub file: String,
    /// The function's name.
    pub name: String,
}

/// A plugin that a task calls.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Plugin {
    /// `bundled:NAME`, an address, or an absolute path.
    pub source: String,
    /// The digest of the component.
    pub sha256: String,
}

/// An image, and what a task does with it.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Image {
    /// The name as it is written. In a Dockerfile, a variable that only the builder knows stays.
    pub name: String,
    /// `step`, `service`, `deploy`, `run`, `base` or `cache` if the task runs or copies from the
    /// image. Otherwise `output`, `tag`, `push` or `remove`.
    pub role: String,
}

impl Image {
    /// Whether the task runs the image or copies from it, and does not only make, name, push or
    /// remove it.
    pub fn is_used(&self) -> bool {
        !["output", "tag", "push", "remove"].contains(&self.role.as_str())
    }
}

/// A container that a task starts.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Container {
    /// The container's image.
    pub image: String,
    /// `caller`, `root`, `image` for the image's own user, or `USER[:GROUP]`.
    pub user: String,
    /// `private` or the name of a network. `None` for the default.
    pub network: Option<String>,
    /// Whether the container is privileged.
    pub privileged: bool,
    /// The added capabilities, in upper case and without `CAP_`.
    pub cap_add: Vec<String>,
    /// Whether the container asks for the engine's socket, through which it can start any image.
    pub engine_socket: bool,
    /// Whether the container asks for GPUs by `all` or by id, which `resources` does not count.
    pub unreserved_gpus: bool,
}

/// What a task reserves. An amount that the step leaves out is 0.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Resources {
    /// The number of cores.
    pub cpus: f64,
    /// The memory, in bytes.
    pub memory: u64,
    /// The number of GPUs.
    pub gpus: u32,
}

#[doc(hidden)]
pub fn call(admit: impl FnOnce(&Task) -> Result<Decision>, task: &str) -> Answer<Decision> {
    glue::parse("the task", task).and_then(|task| admit(&task)).map_err(Error::into_host)
}

#[doc(hidden)]
#[macro_export]
macro_rules! __export_admission {
    ($plugin:ident, $admit:path) => {
        impl $crate::bindings::admission::exports::playbook::plugin::admission::Guest for $plugin {
            fn admit(task: String) -> $crate::glue::Answer<$crate::admission::Decision> {
                $crate::admission::call($admit, &task)
            }
        }
        $crate::__export!(admission, export_admission);
    };
}
