//! The settings of a hop through a launcher plugin.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::TaskNeeds;
use crate::Plugin;

/// A job of a scheduler that a plugin submits, and that runs one job of playbook's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Launch {
    /// The launcher's key under `plugins`. Empty while it is an expression with no value.
    pub launcher: String,
    /// The plugin that `launcher` names. The plan adds it, since a playbook holds only the name.
    pub plugin: Option<Plugin>,
    /// The job name that the queue shows.
    pub name: String,
    pub queue: Option<String>,
    pub cpus: Option<u32>,
    /// The memory to request, in bytes.
    pub memory: Option<u64>,
    pub gpus: u32,
    pub time: Option<Duration>,
    pub setup: Option<String>,
    /// The launcher's own options, as JSON.
    pub options: Option<String>,
    /// The name or address by which the nodes reach the machine that submits the job.
    pub address: Option<String>,
    /// The ports on which that machine may listen for the nodes.
    pub ports: Option<RangeInclusive<u16>>,
}

impl Launch {
    pub(super) fn complete(&mut self, needs: &TaskNeeds) {
        self.name = needs.name.into();
        self.cpus = needs.resources.cpus.rounded_up();
        self.memory = Some(needs.resources.memory).filter(|bytes| *bytes > 0);
        self.gpus = needs.total_gpus;
    }
}
