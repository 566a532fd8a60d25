//! Tells the files that a task has written from those that only stood where it generates.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_agent::actions::digest_of_file;
use playbook_format::spec::StepOptions;
use playbook_protocol::{Digest, Job};

use super::PendingTask;
use super::shared::Upload;
use crate::reuse::name_of;
use crate::schedule::Scheduler;
use crate::store::{FileStat, Items};

/// A larger file takes too long to write for its time to stay the same.
const MAX_HASHED_BYTES: u64 = 256 << 10;

/// The files that a task's `generates` matched before the task started. A file has a digest if it is
/// so new that another write might leave its times as they are.
type Stats = BTreeMap<PathBuf, (FileStat, Option<Digest>)>;

/// What stood where a task generates, before the task started.
pub struct StandingFiles {
    files: Arc<Stats>,
    /// `None` unless the task is to be stored in the shared cache.
    pub upload: Option<Upload>,
}

impl StandingFiles {
    fn stats(paths: impl IntoIterator<Item = PathBuf>) -> Stats {
        let describe = |path: PathBuf| {
            let file = fs::metadata(&path).ok()?;
            let stat = FileStat::of(&file);
            let is_unsure =
                stat.settled_for().is_none() && file.is_file() && file.len() <= MAX_HASHED_BYTES;
            let digest = is_unsure.then(|| digest_of_file(&path).ok()).flatten();
            Some((path, (stat, digest)))
        };
        paths.into_iter().filter_map(describe).collect()
    }

    /// Whether any of the files is gone.
    pub(super) fn has_lost_any(&self) -> bool {
        self.files.keys().any(|path| !path.exists())
    }

    fn is_untouched(path: &Path, stat: &FileStat, digest: Option<Digest>) -> bool {
        fs::metadata(path).is_ok_and(|file| FileStat::of(&file) == *stat)
            && digest.is_none_or(|old| digest_of_file(path).is_ok_and(|new| new == old))
    }
}

impl Scheduler<'_> {
    pub(in crate::schedule) async fn standing_files(
        &self,
        pending: &PendingTask,
        options: &StepOptions,
        job: &Job,
    ) -> StandingFiles {
        let paths = pending.inputs.generated.paths.clone();
        let files = self.blocking_unless(paths.is_empty(), move || Ok(StandingFiles::stats(paths)));
        let files = files.await.unwrap_or_default().into();
        StandingFiles { files, upload: self.prepare_upload(pending, options, job).await }
    }

    /// The names of the files that are still as they stood, each with an empty value.
    pub(super) async fn untouched(&self, standing: &StandingFiles) -> Items {
        let files = Arc::clone(&standing.files);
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
