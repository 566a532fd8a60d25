//! What follows a job in a container.

use std::fs;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use playbook_wire::{Failure, HandOver};

use crate::diagnostic::bytes;

/// The container's own control group, in version 2 and in version 1.
const MEMORY_EVENTS: [&str; 2] =
    ["/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control"];

/// How many processes the kernel has killed here for want of memory.
pub fn memory_kills() -> u64 {
    let events =
        MEMORY_EVENTS.iter().find_map(|file| fs::read_to_string(file).ok()).unwrap_or_default();
    events.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok()).unwrap_or(0)
}

pub fn out_of_memory(failure: &Failure, limit: u64) -> Failure {
    let message = format!(
        "it was killed for using more than its `memory` of {}: {}",
        bytes(limit),
        failure.message
    );
    Failure { message, hints: vec!["raise `memory` under `docker`".into()], ..failure.clone() }
}

/// Gives the caller what root has made or changed since `began`.
pub fn hand_over(to: &HandOver, began: SystemTime) {
    // Files are stamped by a coarser clock.
    let since = began.duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs().cast_signed()) - 1;
    for folder in &to.folders {
        if let Ok(top) = fs::metadata(folder) {
            walk(folder, top.dev(), since, to);
        }
    }
}

fn walk(top: &Path, device: u64, since: i64, to: &HandOver) {
    let mut pending = vec![top.to_owned()];
    while let Some(path) = pending.pop() {
        let Some(metadata) =
            fs::symlink_metadata(&path).ok().filter(|metadata| metadata.dev() == device)
        else {
            continue;
        };
        if metadata.is_dir() {
            pending.extend(
                fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()),
            );
        }
        if metadata.uid() == 0 && metadata.ctime() >= since {
            // It fails only on a read-only mount within, where nothing was written.
            let _ = lchown(&path, Some(to.uid), Some(to.gid));
        }
    }
}
