//! Lists the local files that a remote step gets.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use ignore::WalkBuilder;
use playbook_format::paths::resolve;
use playbook_format::pattern::Search;
use playbook_protocol::{Digest, Stamp, frame};
use playbook_system::file_tree::{Walk, is_movable, is_staging};
use playbook_system::run_context::RunContext;

/// The selected files, by path. Sockets and devices are left out.
#[derive(Default)]
pub struct Listing {
    pub files: BTreeMap<PathBuf, Metadata>,
    /// The errors for paths that could not be read.
    pub errors: Vec<String>,
}

/// Which local files a remote step needs.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct FileSelection {
    /// The workspace, and the folders of code outside it.
    pub roots: Vec<PathBuf>,
    /// Globs whose files are uploaded even if git ignores them.
    pub sources: Vec<String>,
    /// Files that are uploaded even if git ignores them, such as that of the step's function.
    pub files: Vec<PathBuf>,
    pub withheld: Vec<PathBuf>,
}

impl Listing {
    pub fn of(selection: &FileSelection, run: &RunContext) -> io::Result<Self> {
        let mut listing = Self::default();
        for root in selection.roots.iter().filter(|root| root.exists()) {
            listing.add_unignored(root, run);
        }
        for glob in &selection.sources {
            // A file that is reached through a symlink is uploaded under its resolved path.
            let found = Search::files(&selection.roots[0], glob)?
                .into_iter()
                .map(|path| resolve(&selection.roots[0].join(path)));
            found
                .filter(|path| selection.roots.iter().any(|root| path.starts_with(root)))
                .for_each(|path| listing.add(path));
        }
        selection.files.iter().for_each(|path| listing.add(path.clone()));
        listing.files.retain(|path, _| !selection.withheld.contains(path));
        Ok(listing)
    }

    fn add(&mut self, path: PathBuf) {
        let metadata = path.symlink_metadata().ok().filter(is_movable);
        self.files.extend(metadata.map(|metadata| (path, metadata)));
    }

    fn add_unignored(&mut self, root: &Path, run: &RunContext) {
        let in_repository = root.ancestors().any(|folder| folder.join(".git").exists());
        let mut walk = WalkBuilder::new(root);
        walk.hidden(false)
            .ignore(false)
            .parents(in_repository)
            .require_git(in_repository)
            .current_dir(root);
        walk.filter_entry(|entry| entry.file_name() != ".git" && !is_staging(entry.file_name()));
        for entry in walk.build() {
            match entry {
                Ok(entry) => self.add(entry.into_path()),
                // A file that has just gone is not missed, and git passes over a bad pattern too.
                Err(error)
                    if error.io_error().is_none_or(|cause| cause.kind() == ErrorKind::NotFound) => {
                }
                Err(error) => self.errors.push(error.to_string()),
            }
        }
        if in_repository {
            // Git ignores no file that it tracks.
            let mut git = run.command("git").into_std();
            git.args([
                "-c",
                "core.fsmonitor=false",
                "ls-files",
                "-z",
                "--cached",
                "--ignored",
                "--exclude-standard",
            ]);
            let names = git
                .current_dir(root)
                .stdin(Stdio::null())
                .output()
                .map(|output| output.stdout)
                .unwrap_or_default();
            names
                .split(|byte| *byte == 0)
                .filter(|name| !name.is_empty())
                .for_each(|name| self.add(root.join(OsStr::from_bytes(name))));
        }
    }
}

/// The stamps of all that `globs` match in `base`, and of all that is inside matching folders. Each
/// is for a path with the links in its folders followed. What cannot be read is left out.
pub fn stamps_of_matches(base: &Path, globs: &[String]) -> HashSet<Stamp> {
    let names = globs.iter().flat_map(|glob| Search::matches(base, glob).unwrap_or_default());
    let mut roots = Vec::new();
    for path in names.map(|name| base.join(name)) {
        if let Some((folder, last)) = path.parent().zip(path.file_name())
            && path.is_symlink()
        {
            roots.push(resolve(folder).join(last));
        }
        roots.push(resolve(&path));
    }
    let entries = roots.into_iter().flat_map(|root| Walk::new(root, PathBuf::new())).flatten();
    entries.map(|entry| stamp(&entry.path, &entry.metadata)).collect()
}

/// Identifies a version of a file. The stamp includes the ctime, which no program can set back.
pub fn stamp(path: &Path, metadata: &Metadata) -> Stamp {
    let state = (!metadata.is_dir()).then(|| {
        (
            metadata.ino(),
            metadata.size(),
            metadata.ctime(),
            metadata.ctime_nsec(),
            metadata.mtime(),
            metadata.mtime_nsec(),
        )
    });
    let digest = Digest::of(&frame::to_bytes(&(path.as_os_str(), state)).unwrap_or_default());
    std::array::from_fn(|index| digest.0[index])
}
