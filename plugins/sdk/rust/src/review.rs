//! The input and the result of a volume policy.

use std::collections::BTreeMap;

use serde::Deserialize;

pub use crate::bindings::volume_policy::exports::playbook::plugin::volume_policy::{
    Mount, MountKind, Verdict,
};

/// The step whose mounts a volume policy reviews.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Step {
    /// The step's label.
    pub name: String,
    /// The container's image, as the playbook names it.
    pub image: String,
    /// The user that the container runs as.
    pub user: String,
    /// A map from each text in the plugin's `config` to that text as a path, resolved in the same
    /// way as a mount's source.
    pub paths: BTreeMap<String, String>,
}
