//! Reads the results in journals and stamps of version 1. That version's keys left out much that a
//! step depends on, so its results serve only `--step`, and never justify reuse.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{StoredResult, format};

/// The subfolder to which the files are moved, so that no run has to open them again.
pub const FOLDER: &str = "version-1";

#[derive(Deserialize)]
struct Version1Line {
    key: String,
    /// The task's result. `None` invalidates an earlier line.
    entry: Option<StoredResult>,
}

/// The last result of each task, by task id. `folder` holds the journals of one playbook.
pub fn results(folder: &Path) -> HashMap<String, StoredResult> {
    let entries = [folder.into(), folder.join(FOLDER)]
        .into_iter()
        .filter_map(|folder: PathBuf| fs::read_dir(folder).ok());
    let mut paths: Vec<_> = entries.flatten().flatten().map(|entry| entry.path()).collect();
    let number =
        |path: &PathBuf| path.file_name()?.to_str()?.strip_suffix(".journal")?.parse::<u128>().ok();
    paths.sort_by_key(number);
    let stamps =
        paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "stamp"));
    // A journal held all that its run could build on, so only the newest counts.
    let last_run =
        paths.iter().rev().filter(|path| number(path).is_some()).find_map(|path| read(path));
    stamps.filter_map(|path| read(path)).chain(last_run).flatten().collect()
}

/// Reads the results in one file. Returns `None` for a file of another version.
fn read(path: &Path) -> Option<HashMap<String, StoredResult>> {
    let bytes = fs::read(path).ok()?;
    let (_, body) = format::split(&bytes).filter(|(version, _)| *version == 1)?;
    let mut results = HashMap::new();
    for line in format::lines(body) {
        match line {
            Some(Version1Line { key, entry: Some(result) }) => drop(results.insert(key, result)),
            Some(Version1Line { key, entry: None }) => drop(results.remove(&key)),
            // The damaged line may have invalidated any earlier line.
            None => results.clear(),
        }
    }
    Some(results)
}
