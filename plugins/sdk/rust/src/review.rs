use std::collections::BTreeMap;

use serde::Deserialize;

pub use crate::bindings::volume_policy::exports::playbook::plugin::volume_policy::{
    Mount, MountKind, Verdict,
};

/// The step whose mounts a volume policy reviews.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Step {
    /// Its label.
    pub name: String,
    /// As the playbook names it.
    pub image: String,
    /// Who it runs as.
    pub user: String,
    /// Each text in the plugin's `config`, taken as a path and resolved like a mount's source.
    pub paths: BTreeMap<String, String>,
}
