//! Removes old output to bound the history's size, and whole runs when the user asks.

use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::folder::names_in;
use super::growing_file::GrowingFile;
use super::line::Line;
use super::{History, Record, frame};
use crate::store::format;

/// What has been removed from a history.
#[derive(Default)]
pub struct Removed {
    pub runs: usize,
    pub bytes: u64,
}

impl History {
    /// Removes output, oldest first and in all folders, until the history fits in `limit` bytes.
    /// Runs that are going on keep theirs, and the run `own` loses its output only if that alone
    /// is past the limit.
    pub(super) fn remove_old_output(&self, limit: u64, own: &str) {
        let mut total = 0;
        let mut outputs = Vec::new();
        for history in self.of_all_folders() {
            total += size_of_files(&history.records()) + size_of_files(&history.blobs());
            for id in names_in(&history.outputs()) {
                let files = files_in(&history.outputs().join(&id));
                let size: u64 = files.iter().map(|(_, file)| size_on_disk(file)).sum();
                let newest = files.iter().map(|(_, file)| modified(file)).max();
                total += size;
                outputs.push((newest, id, size, history.clone()));
            }
        }
        outputs.sort_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
        for (_, id, size, history) in outputs {
            let folder = history.outputs().join(&id);
            if id == own {
                total -= remove_oldest_files(&folder, size.saturating_sub(limit)).min(size);
            } else if total > limit
                && !history.is_running(&id)
                && fs::remove_dir_all(folder).is_ok()
            {
                total -= size;
            }
        }
    }

    /// Removes the runs that were last active before `time`, with all that only they refer to.
    pub fn remove_runs(&self, time: SystemTime) -> io::Result<Removed> {
        let began = SystemTime::now();
        let mut removed = Removed::default();
        for id in self.ids() {
            let path = self.records().join(&id);
            let Ok(file) = fs::metadata(&path) else { continue };
            let active = match Record::open(self, &id).map(|record| record.overview) {
                Ok(run) if !run.status.has_ended() => continue,
                Ok(run) => run.end.as_ref().map_or(modified(&file), |end| run.started() + end.took),
                Err(_) => modified(&file),
            };
            if active < time {
                removed.bytes += remove(&self.outputs().join(&id))? + remove(&path)?;
                removed.bytes += remove(&self.moved().join(&id))?;
                removed.runs += 1;
            }
        }
        if removed.runs > 0 {
            removed.bytes += remove(&self.indexes())?;
        }
        let used = self.blobs_in_use();
        for (path, file) in files_in(&self.blobs()) {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            // A run touches each blob that it is about to refer to.
            if !used.contains(&*name) && modified(&file) < began {
                removed.bytes += remove(&path)?;
            }
        }
        Ok(removed)
    }

    fn is_running(&self, id: &str) -> bool {
        Record::open(self, id).is_ok_and(|record| !record.overview.status.has_ended())
    }

    fn blobs_in_use(&self) -> HashSet<String> {
        let lines =
            self.ids().into_iter().flat_map(|id| GrowingFile::of_lines(self.records().join(id)));
        let pieces = lines.filter(|text| format::is_kind(text, "piece"));
        let blobs = pieces.filter_map(|text| match format::parse(&text) {
            Some(Line::Piece { blob, .. }) => blob,
            _ => None,
        });
        blobs.collect()
    }
}

/// Frees `excess` bytes of one run's output, and returns how many were freed. The last shared file
/// stays, since the run has it open.
fn remove_oldest_files(folder: &Path, excess: u64) -> u64 {
    if excess == 0 {
        return 0;
    }
    let shared = frame::list(folder).remove(&frame::SHARED_SERIES).unwrap_or_default();
    let open = shared.last().map(|number| frame::path(folder, frame::SHARED_SERIES, *number));
    let mut files = files_in(folder);
    files.sort_by_key(|(_, file)| modified(file));
    let mut freed = 0;
    for (path, file) in files {
        if freed < excess && Some(&path) != open.as_ref() && fs::remove_file(path).is_ok() {
            freed += size_on_disk(&file);
        }
    }
    freed
}

/// Removes a file or a folder of files, if it is there, and returns its size.
fn remove(path: &Path) -> io::Result<u64> {
    let removed = fs_err::symlink_metadata(path).and_then(|file| {
        if file.is_dir() {
            let size = size_of_files(path);
            fs_err::remove_dir_all(path).map(|()| size)
        } else {
            fs_err::remove_file(path).map(|()| size_on_disk(&file))
        }
    });
    removed
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(0) } else { Err(error) })
}

fn files_in(folder: &Path) -> Vec<(PathBuf, Metadata)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))).collect()
}

fn size_of_files(folder: &Path) -> u64 {
    files_in(folder).iter().map(|(_, file)| size_on_disk(file)).sum()
}

fn size_on_disk(file: &Metadata) -> u64 {
    file.len().max(file.blocks() * 512)
}

fn modified(file: &Metadata) -> SystemTime {
    file.modified().unwrap_or(UNIX_EPOCH)
}
