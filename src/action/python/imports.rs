//! Notices when a file that a worker has imported changes, so that no step runs stale code.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::time::{ClockId, clock_gettime};
use playbook_wire::{Digest, Level, Module};

use crate::channel::Link;

/// Seconds and nanoseconds.
pub type Time = (i64, i64);

#[derive(Default)]
pub struct Imports {
    files: Vec<(PathBuf, Stamp)>,
    /// The user's own source files, as they were when they were loaded.
    digests: HashMap<OsString, Digest>,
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
    pub fn record(
        &mut self,
        files: Vec<OsString>,
        digests: Vec<(OsString, Digest)>,
        started: Time,
    ) {
        self.digests.extend(digests);
        for file in files.into_iter().map(PathBuf::from) {
            let Some(stamp) = stamp(&file) else { continue };
            // An import itself changes a folder, by making `__pycache__` in it.
            if (started..=time(ClockId::CLOCK_REALTIME)).contains(&stamp.changed) && !file.is_dir()
            {
                self.in_doubt = Some(file.clone());
            }
            self.files.push((file, stamp));
        }
    }

    /// The files from under `roots`, other than installed packages.
    pub fn local(&self, roots: &[PathBuf]) -> Vec<Module> {
        let is_own = |path: &&Path| {
            !path.iter().any(|part| part == "site-packages" || part == "dist-packages")
        };
        let module = |(file, _): &(PathBuf, Stamp)| {
            roots.iter().enumerate().find_map(|(root, folder)| {
                let path = file.strip_prefix(folder).ok().filter(is_own)?.to_owned();
                Some(Module { root, path, digest: self.digests.get(file.as_os_str()).copied() })
            })
        };
        self.files.iter().filter_map(module).collect()
    }

    /// Whether all the files are still as they were imported.
    pub fn is_current(&self, link: &Link) -> bool {
        let Some(file) = self.changed() else { return true };
        link.log(Level::Debug, format!("Restarting Python, since {} has changed", file.display()));
        false
    }

    fn changed(&self) -> Option<&Path> {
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
