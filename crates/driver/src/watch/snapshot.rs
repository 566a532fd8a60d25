//! Compares the files that a run has read with the disk.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use playbook_format::paths::{expand_home, resolve, trace};
use playbook_format::pattern::{Search, fixed_part, list_folder};

use super::version::Version;
use crate::reuse::Patterns;

/// The files that a run has read. All paths are absolute.
#[derive(Default)]
pub struct Snapshot {
    files: BTreeMap<PathBuf, Version>,
    /// What each call of `glob` has listed, by its folder and its pattern.
    listings: BTreeMap<(PathBuf, String), BTreeSet<PathBuf>>,
    /// The `sources` of the tasks that the run has reached. A file that starts to match is a change.
    pub(super) sources: HashSet<Patterns>,
    /// The `sources` of all chosen steps. Their files count only from the first scan on.
    pub(super) planned: HashSet<Patterns>,
    /// What the run itself may have written, which the first scan does not take for a change.
    pub(super) outputs: HashSet<Patterns>,
    written: HashSet<PathBuf>,
    /// Those of `written` that the run has read too. They count from the first scan on.
    rewritten: HashSet<PathBuf>,
    /// The files that playbook itself writes, which never count.
    ignored: HashSet<PathBuf>,
    pub(super) has_task_files: bool,
}

/// A file that differs from the snapshot.
pub struct Change {
    pub path: PathBuf,
    /// Whether the file has started to match a glob.
    pub is_new: bool,
}

/// The outcome of comparing a snapshot with the disk.
pub struct Scan {
    pub changes: Vec<Change>,
    /// The folders in which the next change can show.
    pub folders: BTreeSet<PathBuf>,
}

impl Snapshot {
    /// Adds a file, unless the run has seen it before. The oldest version that is in use decides
    /// whether the run is out of date.
    pub(super) fn add(&mut self, path: &Path, version: impl FnOnce(&Path) -> Version) {
        let path = absolute(path);
        if !self.ignored.contains(&path) {
            self.files.entry(path).or_insert_with_key(|path| version(path));
        }
    }

    pub(super) fn add_listing(&mut self, folder: &Path, glob: &str) {
        self.listings
            .entry((absolute(folder), glob.into()))
            .or_insert_with(|| listed(folder, glob));
        self.has_task_files = true;
    }

    pub(super) fn ignore(&mut self, path: &Path) {
        self.ignored.extend([absolute(path), resolve(path)]);
    }

    /// Forgets the version of a file that the run is about to write. A later task that reads the
    /// file adds the new version.
    pub(super) fn expect_write(&mut self, path: &Path) {
        let path = absolute(path);
        self.rewritten.extend(self.files.remove_entry(&path).map(|(path, _)| path));
        self.written.insert(path);
    }

    /// The files that were read, and those that `glob` has listed by a relative pattern.
    pub(crate) fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        let relative = self.listings.iter().filter(|((_, glob), _)| !glob.starts_with(['/', '~']));
        self.files.keys().chain(relative.flat_map(|(_, listed)| listed))
    }

    /// How many of the watched files exist.
    pub fn file_count(&self) -> usize {
        self.files.values().filter(|version| version.description.is_some()).count()
    }

    /// Whether any step has `sources` or code files.
    pub fn has_task_files(&self) -> bool {
        self.has_task_files
    }

    /// Returns what has changed since the last scan, or since the run read it.
    pub fn scan(&mut self) -> Scan {
        let mut changes = Vec::new();
        for (path, version) in &mut self.files {
            let now = version.refreshed(path);
            if now.description != version.description {
                changes.push(Change { path: path.clone(), is_new: false });
            }
            *version = now;
        }
        for path in std::mem::take(&mut self.rewritten) {
            self.add(&path, Version::of);
        }
        let mut folders = BTreeSet::new();
        let mut written = std::mem::take(&mut self.written);
        for outputs in std::mem::take(&mut self.outputs) {
            written.extend(matches(&outputs, &mut BTreeSet::new()));
        }
        let is_written = |path: &Path| written.contains(path) || written.contains(&resolve(path));
        for ((folder, glob), before) in &mut self.listings {
            let now = listed(folder, glob);
            let differing = now.symmetric_difference(before);
            for path in differing.filter(|path| !is_written(path) && !self.ignored.contains(*path))
            {
                changes.push(Change { path: path.clone(), is_new: now.contains(path) });
            }
            folders.insert(start_of(folder, glob));
            folders.extend(now.iter().filter_map(|path| path.parent()).map(PathBuf::from));
            *before = now;
        }
        let planned = std::mem::take(&mut self.planned);
        let reached = self.sources.iter().map(|patterns| (patterns, true));
        let unreached = planned.difference(&self.sources).map(|patterns| (patterns, false));
        for (patterns, is_reached) in reached.chain(unreached) {
            let found = matches(patterns, &mut folders);
            for path in found.into_iter().filter(|path| !self.ignored.contains(path)) {
                self.files.entry(path).or_insert_with_key(|path| {
                    if is_reached && !is_written(path) {
                        changes.push(Change { path: path.clone(), is_new: true });
                    }
                    Version::of(path)
                });
            }
        }
        self.has_task_files |= !planned.is_empty();
        self.sources.extend(planned);
        for path in self.files.keys() {
            folders.extend(path.parent().map(PathBuf::from));
            if path.is_symlink() {
                folders.extend(trace(path).path.parent().map(PathBuf::from));
            }
        }
        // A missing folder will appear in the nearest folder above it.
        let nearest = |folder: PathBuf| Some(folder.ancestors().find(|up| up.is_dir())?.to_owned());
        changes.sort_by(|one, other| one.path.cmp(&other.path));
        changes.dedup_by(|one, other| one.path == other.path);
        Scan { changes, folders: folders.into_iter().filter_map(nearest).collect() }
    }
}

/// The files that `patterns` match. Adds the folders that the search has met to `folders`.
fn matches(patterns: &Patterns, folders: &mut BTreeSet<PathBuf>) -> Vec<PathBuf> {
    let met = RefCell::new(Vec::new());
    // The next run reports a folder that cannot be read.
    let found = patterns.find_noting(&|path| met.borrow_mut().push(path.to_owned()));
    let found = found.unwrap_or_default().paths;
    let others = met.into_inner().into_iter().filter(|path| !found.contains(path));
    folders.extend(others.filter(|path| path.is_dir()).map(|path| absolute(&path)));
    for glob in &patterns.included {
        folders.insert(start_of(&patterns.folder, glob));
    }
    found.iter().map(|path| absolute(path)).collect()
}

/// The paths that the function `glob` lists.
fn listed(folder: &Path, glob: &str) -> BTreeSet<PathBuf> {
    let found = Search::bounded(folder, glob, &list_folder).unwrap_or_default().into_iter();
    let wanted = found.filter(|found| found.is_folder == glob.ends_with('/'));
    wanted.map(|found| absolute(&folder.join(found.path))).collect()
}

/// The folder in which the search for `glob` starts.
fn start_of(folder: &Path, glob: &str) -> PathBuf {
    absolute(&folder.join(expand_home(&fixed_part(glob).to_string_lossy())))
}

/// Keeps the symlinks in `path`, so that pointing one elsewhere is a change too.
fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(Path::new(".").join(path)).unwrap_or_else(|_| path.into())
}
