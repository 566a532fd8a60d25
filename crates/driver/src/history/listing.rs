//! What a list of runs shows of each run, in the form that its index keeps.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{End, History, Record, RunStatus};

/// The fields mean what those of `Start` and `Overview` do.
#[derive(Serialize, Deserialize)]
pub struct RunListing {
    #[serde(skip)]
    pub id: String,
    started: u64,
    pub status: RunStatus,
    /// The command line, quoted for a shell.
    pub command: String,
    pub playbook: String,
    pub file: String,
    pub commit: Option<String>,
    pub branch: Option<String>,
    pub host: String,
    /// Whether the record was made from the journal of an older playbook.
    pub is_from_journal: bool,
    pub end: Option<ListedEnd>,
}

/// The fields of `End` that a list shows.
#[derive(Serialize, Deserialize)]
pub struct ListedEnd {
    pub exit_code: u8,
    pub took: Duration,
    pub counts: BTreeMap<String, usize>,
    pub is_dirty: Option<bool>,
}

impl History {
    /// All runs, newest first. A moved run whose end is not copied stands as its machine last told.
    pub fn runs(&self) -> Vec<RunListing> {
        let indexed = self.index("runs").entries(RunListing::of);
        let mut runs: Vec<_> =
            indexed.into_iter().map(|(id, run)| RunListing { id, ..run }).collect();
        runs.sort_by_cached_key(|run| Reverse(run.started));
        for run in runs.iter_mut().filter(|run| run.end.is_none()) {
            if let Some(moved) = self.moved_run(&run.id) {
                let end = moved.state.end;
                run.status = moved.state.status;
                run.commit = run.commit.take().or_else(|| end.as_ref()?.commit.clone());
                run.end = end.as_ref().map(ListedEnd::of);
            }
        }
        runs
    }
}

impl RunListing {
    fn of(record: &Record) -> Self {
        let run = &record.overview;
        Self {
            id: run.start.id.clone(),
            started: run.start.started,
            status: run.status,
            command: run.command(),
            playbook: run.start.playbook.clone(),
            file: run.start.file.clone(),
            commit: run.commit().map(Into::into),
            branch: run.start.branch.clone(),
            host: run.start.host.clone(),
            is_from_journal: run.start.journal_version.is_some(),
            end: run.end.as_ref().map(ListedEnd::of),
        }
    }

    pub fn started(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.started)
    }
}

impl ListedEnd {
    fn of(end: &End) -> Self {
        let End { exit_code, took, is_dirty, .. } = *end;
        Self { exit_code, took, counts: end.counts.clone(), is_dirty }
    }
}
