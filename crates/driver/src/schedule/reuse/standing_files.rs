//! Tells the files that a task has written from those that only stood where it generates.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_agent::actions::digest_of_file;
use playbook_protocol::Digest;

use super::inputs::Inputs;
use crate::reuse::name_of;
use crate::schedule::Scheduler;
use crate::store::{FileStat, Items};

/// A larger file takes too long to write for its time to stay the same.
const MAX_HASHED_BYTES: u64 = 256 << 10;

/// The files that a task's `generates` matched before the task started. A file has a digest if it is
/// so new that another write might leave its times as they are.
#[derive(Clone, Default)]
pub struct StandingFiles(Arc<BTreeMap<PathBuf, (FileStat, Option<Digest>)>>);

impl StandingFiles {
    fn of(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let describe = |path: PathBuf| {
            let file = fs::metadata(&path).ok()?;
            let stat = FileStat::of(&file);
            let is_unsure =
                stat.settled_for().is_none() && file.is_file() && file.len() <= MAX_HASHED_BYTES;
            let digest = is_unsure.then(|| digest_of_file(&path).ok()).flatten();
            Some((path, (stat, digest)))
        };
        Self(Arc::new(paths.into_iter().filter_map(describe).collect()))
    }

    fn is_untouched(path: &Path, stat: &FileStat, digest: Option<Digest>) -> bool {
        fs::metadata(path).is_ok_and(|file| FileStat::of(&file) == *stat)
            && digest.is_none_or(|old| digest_of_file(path).is_ok_and(|new| new == old))
    }
}

impl Scheduler<'_> {
    pub(in crate::schedule) async fn standing_files(&self, inputs: &Inputs) -> StandingFiles {
        let paths = inputs.generated.paths.clone();
        if paths.is_empty() {
            return StandingFiles::default();
        }
        self.blocking(move || Ok(StandingFiles::of(paths))).await.unwrap_or_default()
    }

    /// The names of the files that are still as they stood, each with an empty value.
    pub(super) async fn untouched(&self, StandingFiles(files): StandingFiles) -> Items {
        if files.is_empty() {
            return Items::new();
        }
        let find = move || {
            let same = files
                .iter()
                .filter(|(path, (stat, digest))| StandingFiles::is_untouched(path, stat, *digest));
            Ok(same.map(|(path, _)| (name_of(path), String::new())).collect())
        };
        self.blocking(find).await.unwrap_or_default()
    }
}
