use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::TaskNeeds;

/// A login to a remote machine, which gets a copy of the workspace.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ssh {
    /// As `[USER@]HOST`.
    pub host: String,
    pub ssh_options: Vec<String>,
    /// Another build of playbook, for a machine of its architecture.
    pub agent_binary: Option<PathBuf>,
    /// Folders of whitelisted code, which go there beside the workspace.
    pub code: Vec<PathBuf>,
    /// Globs of what goes there even if git ignores it, and of what comes back.
    pub sources: Vec<String>,
    pub generates: Vec<String>,
    /// The files of secrets, which never go there.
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
