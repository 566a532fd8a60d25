//! The runs whose drivers are on another machine. Such a run has a copy of its record here, and
//! beside that a file that says where the run is, and how it stood when that machine last answered.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use playbook_format::mask::Mask;
use serde::{Deserialize, Serialize};

use super::line::{HEADER, Line, VERSION};
use super::{End, History, RunStatus, Start, folder};
use crate::store::format;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MovedRun {
    pub id: String,
    /// The driver's machine, as `[USER@]HOST`.
    pub host: String,
    pub ssh_options: Vec<String>,
    pub agent_binary: Option<PathBuf>,
    /// The folder where the user has started the run.
    pub folder: PathBuf,
    /// The only paths at or below which the other machine may write here.
    pub destinations: Vec<PathBuf>,
    /// The files of `--policy`, whose volume policies review the outputs.
    pub policies: Vec<PathBuf>,
    pub state: RemoteState,
    /// Whether the run has ended, and its whole record is here.
    pub is_copied: bool,
    /// Whether the run's outputs have been brought back.
    pub is_collected: bool,
    /// For each copied file of the record, what identifies its original.
    pub originals: BTreeMap<String, String>,
}

/// How a run stands, as its own machine tells it.
#[derive(Clone, Serialize, Deserialize)]
pub struct RemoteState {
    pub status: RunStatus,
    pub end: Option<End>,
    /// Why the driver waits, or what has ended it.
    pub reason: Option<String>,
}

impl Default for RemoteState {
    fn default() -> Self {
        Self { status: RunStatus::Unknown, end: None, reason: None }
    }
}

impl MovedRun {
    /// Whether the driver's own record has replaced the one that only holds the run's place.
    pub fn has_record(&self) -> bool {
        self.originals.contains_key(super::transfer::RECORD)
    }

    /// The status for a copy that has no end. A reader must not take a part for the whole.
    pub(super) fn status_of_copy(&self) -> RunStatus {
        let status = self.state.status;
        if status.has_ended() && !self.is_copied { RunStatus::Unknown } else { status }
    }
}

impl History {
    pub fn moved_run(&self, id: &str) -> Option<MovedRun> {
        serde_json::from_slice(&fs::read(self.moved().join(id)).ok()?).ok()
    }

    /// The moved runs, oldest first.
    pub fn moved_runs(&self) -> Vec<MovedRun> {
        let mut ids = folder::names_in(&self.moved());
        ids.sort();
        ids.iter().filter_map(|id| self.moved_run(id)).collect()
    }

    /// Records a run that is about to start on another machine.
    pub fn add_moved_run(&self, run: &MovedRun, start: Start, mask: &Mask) -> io::Result<()> {
        let host = run.host.clone();
        let mut line = Line::Start(Start { host, process_space: String::new(), ..start });
        line.mask(mask);
        folder::replace(&self.moved().join(&run.id), &serde_json::to_vec(run)?)?;
        let text = format!("{HEADER}{VERSION}\n{}", format::line(&line));
        folder::replace(&self.records().join(&run.id), text.as_bytes())
    }

    /// Forgets a run that the other machine has refused.
    pub fn remove_moved_run(&self, id: &str) -> io::Result<()> {
        fs_err::remove_file(self.records().join(id))?;
        fs_err::remove_file(self.moved().join(id))
    }

    /// Changes what is known of a moved run, and returns the result. Commands take turns at this.
    pub fn update_moved_run(
        &self,
        id: &str,
        change: impl FnOnce(&mut MovedRun) -> io::Result<()>,
    ) -> io::Result<MovedRun> {
        let _lock = File::open(self.moved()).inspect(|folder| drop(folder.lock()));
        let path = self.moved().join(id);
        let before = fs_err::read(&path)?;
        let mut run = serde_json::from_slice(&before)?;
        change(&mut run)?;
        let after = serde_json::to_vec(&run)?;
        if after != before {
            folder::replace(&path, &after)?;
        }
        Ok(run)
    }
}
