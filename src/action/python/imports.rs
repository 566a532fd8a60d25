//! Notices when a file that a worker has imported changes, so that no step runs stale code.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::time::{ClockId, clock_gettime};

/// Seconds and nanoseconds.
pub type Time = (i64, i64);

#[derive(Default)]
pub struct Imports {
    files: Vec<(PathBuf, Stamp)>,
    /// A file that changed during the step that imported it, perhaps after the import.
    in_doubt: Option<PathBuf>,
}

#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed: Time,
}

impl Imports {
    /// By the coarse clock that files are stamped with.
    pub fn now() -> Time {
        time(ClockId::CLOCK_REALTIME_COARSE)
    }

    /// Notes the files that a step imported, which began at `started`.
    pub fn record(&mut self, files: Vec<OsString>, started: Time) {
        for file in files.into_iter().map(PathBuf::from) {
            let Some(stamp) = stamp(&file) else { continue };
            if (started..=time(ClockId::CLOCK_REALTIME)).contains(&stamp.changed) {
                self.in_doubt = Some(file.clone());
            }
            self.files.push((file, stamp));
        }
    }

    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|(file, _)| file.as_path())
    }

    pub fn changed(&self) -> Option<&Path> {
        let differs = |(file, known): &&(PathBuf, Stamp)| stamp(file).as_ref() != Some(known);
        self.in_doubt.as_deref().or_else(|| Some(&self.files.iter().find(differs)?.0))
    }
}

fn time(clock: ClockId) -> Time {
    clock_gettime(clock).map_or((0, 0), |time| (time.tv_sec(), time.tv_nsec()))
}

fn stamp(file: &Path) -> Option<Stamp> {
    let metadata = file.metadata().ok()?;
    Some(Stamp {
        inode: metadata.ino(),
        size: metadata.size(),
        changed: (metadata.ctime(), metadata.ctime_nsec()),
    })
}
