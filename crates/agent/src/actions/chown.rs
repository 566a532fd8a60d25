//! Finds the files that a container has left owned by other users than the caller, and makes the
//! caller their owner.

use std::fs;
use std::fs::Metadata;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use playbook_protocol::ChownRequest;
use playbook_system::birth_time;

/// A file that is not the caller's.
pub struct ForeignFile<'a> {
    pub path: &'a Path,
    pub metadata: &'a Metadata,
    /// Whether the file is a folder whose contents cannot be listed.
    pub is_unlisted: bool,
    /// Whether the file was created or changed owner after `ChownRequest::listed_at`, and was there
    /// by `ChownRequest::ended_at`.
    pub is_new: bool,
}

pub fn change_owner(request: &ChownRequest) {
    walk(request, |file| {
        if file.is_new && (!request.only_root_files || file.metadata.uid() == 0) {
            // `lchown` fails only on a nested read-only mount, where nothing was written.
            let _ = lchown(file.path, Some(request.uid), Some(request.gid));
        }
    });
}

/// Visits each file in the request's folders that `request.uid` does not own. The walk enters no
/// other file system.
pub fn walk(request: &ChownRequest, mut visit: impl FnMut(ForeignFile)) {
    for top in &request.folders {
        let Ok(device) = fs::metadata(top).map(|metadata| metadata.dev()) else { continue };
        // Each path goes with whether it lies in a folder that could not be listed before.
        let mut pending = vec![(top.clone(), false)];
        while let Some((path, was_hidden)) = pending.pop() {
            let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
            if metadata.dev() != device {
                continue;
            }
            let listing = metadata.is_dir().then(|| fs::read_dir(&path));
            let is_unlisted = matches!(listing, Some(Err(_)));
            let hides = was_hidden || request.unlisted.contains(&metadata.ino());
            pending.extend(
                listing
                    .into_iter()
                    .flatten()
                    .flatten()
                    .flatten()
                    .map(|entry| (entry.path(), hides)),
            );
            if metadata.uid() != request.uid {
                let is_new = is_new(&path, &metadata, was_hidden, request);
                visit(ForeignFile { path: &path, metadata: &metadata, is_unlisted, is_new });
            }
        }
    }
}

fn is_new(path: &Path, file: &Metadata, was_hidden: bool, request: &ChownRequest) -> bool {
    let may_have_been_there = was_hidden || request.foreign.binary_search(&file.ino()).is_ok();
    // A new file may reuse the inode of a removed one, and then only its birth time differs.
    let born = birth_time::of_path(path).and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let is_newborn = born.is_some_and(|born| born.as_nanos() > request.listed_at);
    let is_too_late = request.ended_at.is_some_and(|end| {
        let changed = Duration::from_secs(file.ctime().try_into().unwrap_or(0));
        UNIX_EPOCH + born.unwrap_or(changed) > end
    });
    file.ctime() >= request.since() && (is_newborn || !may_have_been_there) && !is_too_late
}
