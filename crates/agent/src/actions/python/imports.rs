//! Notices when a file that a worker has imported changes, so that no step runs stale code.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::time::{ClockId, clock_gettime};
use playbook_protocol::{Digest, Level, Module};
use playbook_system::channel::JobLink;

use super::packages;

/// A point in time, in seconds and nanoseconds.
pub type Time = (i64, i64);

/// The files that an interpreter has imported.
#[derive(Default)]
pub struct Imports {
    files: Vec<(PathBuf, FileVersion)>,
    /// The digests of the user's own source files, as they were loaded.
    digests: HashMap<OsString, Digest>,
    /// A file that changed during the step that imported it, perhaps after the import.
    maybe_stale: Option<PathBuf>,
}

#[derive(PartialEq)]
struct FileVersion {
    inode: u64,
    size: u64,
    changed: Time,
}

impl Imports {
    /// The time by the coarse clock that files are stamped with.
    pub fn now() -> Time {
        time(ClockId::CLOCK_REALTIME_COARSE)
    }

    /// Records the files imported by a call that began at `started`.
    pub fn record(
        &mut self,
        files: Vec<OsString>,
        digests: Vec<(OsString, Digest)>,
        started: Time,
    ) {
        self.digests.extend(digests);
        for file in files.into_iter().map(PathBuf::from) {
            let Some(version) = version_of(&file) else { continue };
            // An import itself changes a folder, by making `__pycache__` in it.
            if (started..=time(ClockId::CLOCK_REALTIME)).contains(&version.changed)
                && !file.is_dir()
            {
                self.maybe_stale = Some(file.clone());
            }
            self.files.push((file, version));
        }
    }

    /// The distributions that the files belong to, as in `Usage`.
    pub fn packages(&self) -> Vec<PathBuf> {
        let mut tops = BTreeMap::<_, BTreeSet<_>>::new();
        for (folder, top) in self.files.iter().filter_map(|(file, _)| packages::split(file)) {
            tops.entry(folder).or_default().insert(top);
        }
        let of_folder = |(folder, tops): (&Path, BTreeSet<&str>)| {
            packages::owning(folder, tops.into_iter())
                .iter()
                .map(|name| folder.join(name))
                .collect::<Vec<_>>()
        };
        tops.into_iter().flat_map(of_folder).collect()
    }

    /// The imported files from outside `site-packages` and the standard library.
    pub fn modules(&self, roots: &[PathBuf]) -> Vec<Module> {
        let is_standard = |file: &Path| {
            let is_library = |folder: &Path| {
                folder.parent().is_some_and(|lib| lib.ends_with("lib") || lib.ends_with("lib64"))
            };
            let is_pythons = |folder: &Path| {
                folder
                    .file_name()
                    .is_some_and(|name| name.as_encoded_bytes().starts_with(b"python3"))
            };
            !self.digests.contains_key(file.as_os_str())
                && file.ancestors().any(|folder| is_pythons(folder) && is_library(folder))
        };
        let module = |file: &PathBuf| Module {
            within: roots
                .iter()
                .enumerate()
                .find_map(|(root, folder)| Some((root, file.strip_prefix(folder).ok()?.into()))),
            digest: self.digests.get(file.as_os_str()).copied(),
            path: file.clone(),
        };
        let files = self.files.iter().map(|(file, _)| file);
        files
            .filter(|file| packages::split(file).is_none() && !is_standard(file))
            .map(module)
            .collect()
    }

    /// Whether all the files are still as they were imported.
    pub fn is_current(&self, link: &JobLink) -> bool {
        let Some(file) = self.changed() else { return true };
        link.log(Level::Debug, format!("Restarting Python, since {} has changed", file.display()));
        false
    }

    fn changed(&self) -> Option<&Path> {
        let differs =
            |(file, known): &&(PathBuf, FileVersion)| version_of(file).as_ref() != Some(known);
        self.maybe_stale.as_deref().or_else(|| Some(&self.files.iter().find(differs)?.0))
    }
}

fn time(clock: ClockId) -> Time {
    clock_gettime(clock).map_or((0, 0), |time| (time.tv_sec(), time.tv_nsec()))
}

fn version_of(file: &Path) -> Option<FileVersion> {
    let metadata = file.metadata().ok()?;
    Some(FileVersion {
        inode: metadata.ino(),
        size: metadata.size(),
        changed: (metadata.ctime(), metadata.ctime_nsec()),
    })
}
