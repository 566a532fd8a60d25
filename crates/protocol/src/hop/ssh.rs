//! The settings of a hop through SSH.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::TaskNeeds;

/// A login to a remote machine, which gets a copy of the workspace.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ssh {
    /// The remote machine, as `[USER@]HOST`.
    pub host: String,
    pub ssh_options: Vec<String>,
    /// Another build of playbook, for a machine of that build's architecture.
    pub agent_binary: Option<PathBuf>,
    /// The folders of whitelisted code, which are uploaded beside the workspace.
    pub code: Vec<PathBuf>,
    /// Globs of the files to upload even if git ignores them.
    pub sources: Vec<String>,
    /// Globs of the files to download after the step.
    pub generates: Vec<String>,
    /// The files that hold secrets, which are never uploaded.
    pub withheld: Vec<PathBuf>,
    /// Whether the run builds on an earlier one, whose changes to the copy must then stay.
    pub continues: bool,
}

impl Ssh {
    pub(super) fn complete(&mut self, needs: &TaskNeeds) {
        self.agent_binary = needs.agent_binary.map(Into::into);
        self.code = needs.code.into();
        self.sources = needs.sources.into();
        self.generates = needs.generates.into();
        self.withheld = needs.secret_files.into();
    }
}
