//! Answers questions about all runs of a folder. A record that has ended never changes, so readers
//! keep what they have derived from it in an index. Runs never write an index, and so share no file.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{History, Overview, Record, RunStatus, folder};
use crate::store::format;

const HEADER: &str = concat!("playbook index 1 ", env!("CARGO_PKG_VERSION"), "\n");

/// A run that seems killed may be on a machine that is suspended or cut off, so it is read again
/// for this long.
const MAY_COME_BACK: Duration = Duration::from_hours(7 * 24);

impl History {
    /// All runs, newest first.
    pub fn runs(&self) -> Vec<Overview> {
        let indexed = self.indexed("runs", |record| record.overview.clone());
        let mut runs: Vec<_> = indexed.into_iter().map(|(_, overview)| overview).collect();
        runs.sort_by_cached_key(|run| Reverse(run.start.started));
        runs
    }

    /// Returns each run's id with what `derive` makes of its record, in no order. The values are
    /// kept in the index with this `name`, so `derive` must depend on the record alone.
    pub fn indexed<T: Serialize + DeserializeOwned>(
        &self,
        name: &str,
        derive: impl Fn(&Record) -> T,
    ) -> Vec<(String, T)> {
        let path = self.indexes().join(name);
        let stored = fs::read(&path).unwrap_or_default();
        let body = stored.strip_prefix(HEADER.as_bytes()).unwrap_or_default();
        let mut missing: HashSet<_> = self.ids().into_iter().collect();
        let mut entries = Vec::with_capacity(missing.len());
        let mut kept = vec![HEADER.as_bytes()];
        for line in body.split_inclusive(|byte| *byte == b'\n') {
            if let Some(entry) = format::parse::<(String, T)>(line)
                && missing.remove(&entry.0)
            {
                entries.push(entry);
                kept.push(line);
            }
        }
        let mut added = String::new();
        for id in missing {
            let Some(record) = Record::open_or_warn(self, &id) else { continue };
            let entry = (id, derive(&record));
            if is_final(&record.overview) {
                added += &format::line(&entry);
            }
            entries.push(entry);
        }
        if !added.is_empty() {
            kept.push(added.as_bytes());
            // Without an index, the next reader only takes longer.
            let _ = folder::replace(&path, &kept.concat());
        }
        entries
    }
}

fn is_final(run: &Overview) -> bool {
    match run.status {
        RunStatus::Running | RunStatus::Queued | RunStatus::Unknown => false,
        RunStatus::Killed => {
            run.is_here() && !run.start.is_unlocked
                || run.started().elapsed().is_ok_and(|age| age > MAY_COME_BACK)
        }
        RunStatus::Ok | RunStatus::Failed | RunStatus::Stopped => true,
    }
}
