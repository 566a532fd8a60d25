//! The files that hold secrets, under every name that they have.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use playbook_format::paths;
use playbook_format::spec::SecretSource;
use playbook_protocol::{Container, VolumeSource};
use playbook_system::file_tree::Walk;

use super::{Plan, Step};

/// The hard links that have been found to each file in each folder.
#[derive(Default)]
pub(super) struct HardLinks(RefCell<HashMap<(PathBuf, PathBuf), Found>>);

struct Found {
    /// The file's time of change before the search, which a new or a renamed link moves.
    changed: (i64, i64),
    links: Vec<PathBuf>,
}

impl Plan {
    /// The resolved path of each secret's file.
    pub(crate) fn secret_files(&self) -> impl Iterator<Item = PathBuf> {
        self.secrets.iter().filter_map(|secret| match &secret.source {
            SecretSource::File(path, _) => Some(paths::locate(&secret.folder, path)),
            _ => None,
        })
    }

    /// The `secret_files`, and each `env_file` that sets the variable of a secret, with their hard
    /// links in the working directory.
    pub(crate) fn withheld_files(&self) -> Vec<PathBuf> {
        self.withheld_files_in([])
    }

    /// Like `withheld_files`, with the hard links in all that a task of `step` gets without asking.
    pub(super) fn withheld_from(&self, step: &Step, container: Option<&Container>) -> Vec<PathBuf> {
        if self.secrets.is_empty() {
            return Vec::new();
        }
        let base = paths::resolve(step.folder());
        let containers = container.into_iter().flat_map(Container::with_services);
        let volumes = containers.flat_map(|container| &container.volumes);
        let around = volumes.filter_map(|volume| match &volume.source {
            VolumeSource::Path(path) => Some(paths::locate(&base, path)),
            VolumeSource::Named(_) => None,
        });
        let around = around.filter(|source| base.starts_with(source));
        self.withheld_files_in(around.chain(step.code().iter().cloned()).chain([base.clone()]))
    }

    fn withheld_files_in(&self, folders: impl IntoIterator<Item = PathBuf>) -> Vec<PathBuf> {
        let mut files: Vec<_> = self.secret_files().collect();
        files.extend(self.files.with_secrets.borrow().iter().cloned());
        let has_links = |file: &Metadata| file.is_file() && file.nlink() > 1;
        let linked: Vec<_> = (files.iter())
            .filter_map(|path| Some((path.clone(), fs::metadata(path).ok().filter(has_links)?)))
            .collect();
        if !linked.is_empty() {
            let mut folders = Vec::from_iter(folders);
            folders.push(paths::resolve(".".as_ref()));
            folders.sort();
            folders.dedup_by(|inner, outer| inner.starts_with(outer));
            for (path, file) in &linked {
                files.extend(folders.iter().flat_map(|top| self.hard_links.of(path, file, top)));
            }
        }
        files.sort();
        files.dedup();
        files
    }
}

impl HardLinks {
    /// The paths below `top` of the `file` at `path`.
    fn of(&self, path: &Path, file: &Metadata, top: &Path) -> Vec<PathBuf> {
        let is_same = |other: &Metadata| (other.dev(), other.ino()) == (file.dev(), file.ino());
        let changed = (file.ctime(), file.ctime_nsec());
        let is_current = |found: &&Found| {
            let stands = |link: &PathBuf| fs::symlink_metadata(link).is_ok_and(|it| is_same(&it));
            found.changed == changed && found.links.iter().all(stands)
        };
        let key = (path.to_owned(), top.to_owned());
        if let Some(found) = self.0.borrow().get(&key).filter(is_current) {
            return found.links.clone();
        }
        let entries = Walk::new(top.into(), PathBuf::new()).flatten();
        let links = entries.filter(|entry| is_same(&entry.metadata)).map(|entry| entry.path);
        let links: Vec<_> = links.take(file.nlink().try_into().unwrap_or(usize::MAX)).collect();
        self.0.borrow_mut().insert(key, Found { changed, links: links.clone() });
        links
    }
}
