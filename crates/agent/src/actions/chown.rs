//! Finds the files that a container has left to other users than the caller, and hands them over.

use std::fs;
use std::fs::Metadata;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::time::UNIX_EPOCH;

use playbook_protocol::ChownRequest;

/// A file that is not the caller's.
pub struct Stray<'a> {
    pub path: &'a Path,
    pub metadata: &'a Metadata,
    /// Whether it is a folder whose contents we may not list.
    pub is_unlisted: bool,
    /// Whether it was made or taken over after `ChownRequest::listed_at`.
    pub is_new: bool,
}

pub fn hand_over(order: &ChownRequest) {
    walk(order, |stray| {
        if stray.is_new && (!order.only_roots || stray.metadata.uid() == 0) {
            // It fails only on a read-only mount within, where nothing was written.
            let _ = lchown(stray.path, Some(order.uid), Some(order.gid));
        }
    });
}

/// Visits each file in the order's folders that is not `order.uid`'s. It enters no other file system.
pub fn walk(order: &ChownRequest, mut visit: impl FnMut(Stray)) {
    for top in &order.folders {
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
            let hides = was_hidden || order.unlisted.contains(&metadata.ino());
            pending.extend(
                listing
                    .into_iter()
                    .flatten()
                    .flatten()
                    .flatten()
                    .map(|entry| (entry.path(), hides)),
            );
            if metadata.uid() != order.uid {
                let is_new = is_new(&metadata, was_hidden, order);
                visit(Stray { path: &path, metadata: &metadata, is_unlisted, is_new });
            }
        }
    }
}

fn is_new(file: &Metadata, was_hidden: bool, order: &ChownRequest) -> bool {
    let may_have_been_there = was_hidden || order.foreign.binary_search(&file.ino()).is_ok();
    // A new file may get the inode of one that was removed, and only its birth time then tells.
    let born = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let is_newborn = born.is_some_and(|born| born.as_nanos() > order.listed_at);
    file.ctime() >= order.since() && (is_newborn || !may_have_been_there)
}
