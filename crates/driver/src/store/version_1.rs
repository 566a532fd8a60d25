//! Reads the results in journals and stamps of version 1. That version's keys left out much that a
//! step depends on, so its results serve only `--step`, and never justify reuse.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use playbook_system::run_context::RunContext;
use serde::Deserialize;

use super::{Journal, StoredResult, format};

/// The subfolder to which the files are moved, so that no run has to open them again.
pub const FOLDER: &str = "version-1";

const HEADER: &[u8] = b"playbook journal 1\n";

#[derive(Deserialize)]
struct Version1Line {
    key: String,
    /// The task's result. `None` invalidates an earlier line.
    entry: Option<StoredResult>,
}

/// The last result of each task, by task id. `folder` holds the journals of one playbook.
pub fn results(folder: &Path) -> HashMap<String, StoredResult> {
    let mut paths = files_in(folder);
    paths.sort_by_key(|path| number(path));
    let stamps =
        paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "stamp"));
    // A journal held all that its run could build on, so only the newest counts.
    let last_run =
        paths.iter().rev().filter(|path| number(path).is_some()).find_map(|path| read(path));
    stamps.filter_map(|path| read(path)).chain(last_run).flatten().collect()
}

/// The journals of `playbook`, each with the start of its run in nanoseconds since 1970.
pub fn journals(run: &RunContext, playbook: &str) -> Vec<(u64, PathBuf)> {
    let paths = Journal::folder_of(run, playbook).map(|folder| files_in(&folder));
    let is_old = |path: &Path| {
        let mut header = [0; HEADER.len()];
        File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok()
            && header == HEADER
    };
    let journals = paths.into_iter().flatten().filter_map(|path| Some((number(&path)?, path)));
    journals.filter(|(_, path)| is_old(path)).collect()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = [folder.into(), folder.join(FOLDER)]
        .into_iter()
        .filter_map(|folder: PathBuf| fs::read_dir(folder).ok());
    entries.flatten().flatten().map(|entry| entry.path()).collect()
}

fn number(journal: &Path) -> Option<u64> {
    journal.file_name()?.to_str()?.strip_suffix(".journal")?.parse().ok()
}

/// Reads the results in one file, in its order. Returns `None` for a file of another version.
pub fn read(path: &Path) -> Option<IndexMap<String, StoredResult>> {
    let bytes = fs::read(path).ok()?;
    let (_, body) = format::split(&bytes).filter(|(version, _)| *version == 1)?;
    let mut results = IndexMap::new();
    for line in format::lines(body) {
        match line {
            Some(Version1Line { key, entry: Some(result) }) => drop(results.insert(key, result)),
            Some(Version1Line { key, entry: None }) => drop(results.shift_remove(&key)),
            // The damaged line may have invalidated any earlier line.
            None => results.clear(),
        }
    }
    Some(results)
}
