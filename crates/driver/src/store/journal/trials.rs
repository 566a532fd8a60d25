//! The trials of each search. A journal knows a task only by its values, so a resumed search needs
//! the list of the values that were tried.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::Journal;
use super::folder::publish;
use crate::store::format;

/// What is known of a trial. A later line with the same `number` replaces an earlier one.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredTrial {
    pub number: u32,
    /// The trial's values, as a JSON object.
    pub values: String,
    /// How many earlier trials had the same values.
    pub repeat: usize,
    /// A short name for the search's space and settings, with its sampler.
    pub settings: String,
    /// `None` until the trial has ended.
    pub status: Option<TrialStatus>,
    /// In how many runs the trial has failed since it last succeeded.
    pub failures: u32,
    /// The objective's values in the trial's metrics. They are text, since JSON has no NaN.
    pub curve: Vec<String>,
    /// The last value in the trial's metrics, which a full `curve` lacks.
    pub last: Option<String>,
    /// Whether a line was left out after the last value, so that `last` is not known.
    pub is_last_lost: bool,
    /// The last value of each task that has succeeded, by the task's id.
    pub last_of_tasks: BTreeMap<String, String>,
    /// For a pruned trial, a digest of the inputs of each task that was stopped, by the task's id.
    pub stopped: BTreeMap<String, String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrialStatus {
    Ok,
    Pruned,
    Failed,
    Skipped,
}

/// The file that a running search appends to. `None` if the search is not recorded.
pub struct TrialFile(Option<File>);

impl Journal {
    /// The trials that the last run of the search `name` has left, in the order of their numbers.
    pub fn trials(&self, name: &str) -> Vec<StoredTrial> {
        let Some(path) = self.trials_path(name) else { return Vec::new() };
        let Ok(bytes) = fs::read(&path) else { return Vec::new() };
        let body = format::split(&bytes).filter(|(version, _)| *version == format::VERSION);
        let lines: Vec<Option<StoredTrial>> =
            body.map_or(vec![None], |(_, body)| format::lines(body).collect());
        if lines.iter().any(Option::is_none) {
            tracing::warn!("{} is damaged, so some trials may be replaced", path.display());
        }
        let by_number: BTreeMap<_, _> =
            lines.into_iter().flatten().map(|trial| (trial.number, trial)).collect();
        by_number.into_values().collect()
    }

    /// Replaces the trials of the search `name` with `kept`.
    pub fn begin_trials(&self, name: &str, kept: &[StoredTrial]) -> TrialFile {
        let path = self.trials_path(name).filter(|_| self.is_recorded);
        let Some((folder, path)) = self.folder.as_ref().zip(path) else { return TrialFile(None) };
        let text: String =
            [format::header()].into_iter().chain(kept.iter().map(format::line)).collect();
        TrialFile(self.ok_or_warn(folder.create().and_then(|()| publish(&path, &text))))
    }

    pub fn record_trial(&self, TrialFile(file): &TrialFile, trial: &StoredTrial) {
        let append =
            |mut file: &File| -> io::Result<()> { file.write_all(format::line(trial).as_bytes()) };
        self.ok_or_warn(file.as_ref().map_or(Ok(()), append));
    }

    fn trials_path(&self, name: &str) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.0.join(format!("{name}.trials")))
    }
}
