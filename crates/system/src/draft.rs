//! Temporary files that a kill cannot leave behind for good. A draft's name says which process has
//! made it, so that a later process can remove the drafts of a dead one without any lock.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, DirEntry};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use playbook_protocol::Digest;
use tempfile::{Builder, NamedTempFile};

use crate::{machine, sync};

const PREFIX: &str = ".playbook-draft-";

/// A draft of another machine, container or boot is taken for abandoned at this age.
const MAX_FOREIGN_AGE: Duration = Duration::from_hours(30 * 24);

/// A short name for the processes whose pids this process can look up.
static SPACE: LazyLock<String> =
    LazyLock::new(|| format!("{:.8}", Digest::of(machine::process_space().as_bytes()).to_string()));

/// The folders that `new_in` has cleared. Listing a folder for each of its files would take
/// quadratic time.
static CLEARED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// Creates a draft that only the user can read. The first call for a folder also removes the
/// folder's abandoned drafts.
pub fn new_in(folder: &Path) -> io::Result<NamedTempFile> {
    clear_once(folder);
    Builder::new().prefix(&prefix()).tempfile_in(folder)
}

/// The start of the name of this process's drafts, for a caller that needs a `Builder` of its own.
pub fn prefix() -> String {
    format!("{PREFIX}{}-{}-", *SPACE, Pid::this())
}

/// Removes the abandoned drafts in `folder`, unless this process has done so before.
pub fn clear_once(folder: &Path) {
    if sync::lock(&CLEARED).insert(folder.into()) {
        clear(folder);
    }
}

/// Removes the abandoned drafts in `folder`. One that cannot be removed only takes up room.
pub fn clear(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten().filter(is_abandoned) {
        let _ = fs::remove_file(entry.path());
    }
}

/// Whether `name` is that of a draft, of any process.
pub fn is_draft(name: &OsStr) -> bool {
    maker(name).is_some()
}

/// Whether `entry` is a draft whose process is gone.
pub fn is_abandoned(entry: &DirEntry) -> bool {
    match maker(&entry.file_name()) {
        Some((space, pid)) if space == *SPACE => kill(pid, None) == Err(Errno::ESRCH),
        Some(_) => {
            let modified = entry.metadata().and_then(|file| file.modified());
            modified.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > MAX_FOREIGN_AGE))
        }
        None => false,
    }
}

/// The process space and the pid in a draft's name.
fn maker(name: &OsStr) -> Option<(&str, Pid)> {
    let (space, rest) = name.to_str()?.strip_prefix(PREFIX)?.split_once('-')?;
    let (pid, _random) = rest.split_once('-')?;
    Some((space, Pid::from_raw(pid.parse().ok()?)))
}
