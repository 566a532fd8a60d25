//! The state of one watched file.

use std::fs;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use playbook_agent::actions::digest_of_file;

use crate::store::FileStat;

/// A file that changed less than this many nanoseconds before a run may change again and keep its
/// times.
const COARSEST_TICK: u64 = 3_000_000_000;

/// A file's contents at one moment.
#[derive(Clone, Default)]
pub struct Version {
    /// The file as a task key describes it. `None` if there is no such file.
    pub description: Option<String>,
    /// The file's metadata, if equal metadata proves that the description still holds.
    stat: Option<FileStat>,
}

impl Version {
    /// Reads the file at `path`.
    pub fn of(path: &Path) -> Self {
        Self::default().refreshed(path)
    }

    /// The version that a task's key has as `description`, in a run that `began` at that time.
    pub fn described(path: &Path, description: &str, began: u64) -> Self {
        let stat = regular_file(path).map(|file| FileStat::of(&file));
        let is_old = |stat: &FileStat| stat.changed_at().saturating_add(COARSEST_TICK) < began;
        Self { description: Some(description.into()), stat: stat.filter(is_old) }
    }

    /// Like `described`, for the `digest` of a probe, which leaves out the executable bit.
    pub fn probed(path: &Path, digest: &str, began: u64) -> Self {
        regular_file(path).map_or_else(Self::default, |file| {
            Self::described(path, &describe(digest, &file), began)
        })
    }

    /// The version that `path` has now. The file is read only if it may differ from `self`.
    pub fn refreshed(&self, path: &Path) -> Self {
        let Some(file) = regular_file(path) else { return Self::default() };
        let stat = FileStat::of(&file);
        if self.stat == Some(stat) {
            return self.clone();
        }
        let stat = stat.settled_for().map(|_| stat);
        let digest = digest_of_file(path)
            .map_or_else(|error| error.kind().to_string(), |digest| digest.to_string());
        Self { description: Some(describe(&digest, &file)), stat }
    }
}

fn regular_file(path: &Path) -> Option<Metadata> {
    fs::metadata(path).ok().filter(Metadata::is_file)
}

fn describe(digest: &str, file: &Metadata) -> String {
    format!("{digest}{}", if file.mode() & 0o100 == 0 { "" } else { " x" })
}
