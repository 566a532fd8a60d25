//! Finds and hashes the files that `sources` or `generates` match.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use playbook_format::paths::{between, expand_home, resolve};
use playbook_format::pattern::{Lister, Search, is_glob, list_folder};
use playbook_system::file_tree::STAGING;

use super::FolderIndex;
use crate::store::{DigestCache, Items};

/// Folders whose contents change without an edit.
const NEVER_COUNTED: [&str; 2] = ["__pycache__", ".git"];

/// Up to this many files of up to this size are read in less time than a thread takes to answer.
const FEW_FILES: usize = 8;
const SMALL_FILE: u64 = 16 << 10;

/// The globs of `sources` or of `generates`.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Patterns {
    /// The step's folder, which the globs start from.
    pub folder: PathBuf,
    pub included: Vec<String>,
    pub excluded: Vec<String>,
    /// Playbook's own folders, which count only for a glob that spells them out.
    pub own_folders: Vec<PathBuf>,
}

/// What a set of `Patterns` matches.
#[derive(Default)]
pub struct Files {
    /// The matching files, relative to the working directory if they are inside it.
    pub paths: BTreeSet<PathBuf>,
    /// The globs that match nothing.
    pub unmatched: Vec<String>,
}

impl Files {
    /// What `Patterns::find` gives for `included` in the working directory, without a search.
    /// Returns `None` unless these are the relative paths of a few files, each small or missing.
    pub fn of_plain_paths(included: &[String]) -> Option<Self> {
        let mut files = Self::default();
        for written in included {
            let is_name = |part: &str| !["", ".", "..", "~"].contains(&part);
            if included.len() > FEW_FILES || is_glob(written) || !written.split('/').all(is_name) {
                return None;
            }
            match fs::metadata(written) {
                Ok(file) if is_small(&file) => files.paths.extend([PathBuf::from(written)]),
                Ok(_) => return None,
                Err(_) => files.unmatched.push(written.clone()),
            }
        }
        Some(files)
    }
}

impl Patterns {
    /// Finds the matching files. A matching folder stands for all files in it.
    pub fn find(&self) -> io::Result<Files> {
        self.find_noting(&|_| {})
    }

    /// Like `find`, for a search that each task of a sweep repeats in the same folders.
    pub fn find_in(&self, index: &FolderIndex) -> io::Result<Files> {
        self.search(&|_| {}, &|folder, ends| index.list(folder, ends))
    }

    /// Whether the patterns spell out a few small files.
    pub fn are_quick_to_read(&self) -> bool {
        !self.included.iter().any(|glob| is_glob(glob))
            && are_quick_to_read(
                self.included.iter().map(|path| self.folder.join(expand_home(path))),
            )
    }

    /// Like `find`, and calls `note` with each path that the search meets and does not skip.
    pub fn find_noting(&self, note: &dyn Fn(&Path)) -> io::Result<Files> {
        self.search(note, &list_folder)
    }

    fn search(&self, note: &dyn Fn(&Path), list: Lister) -> io::Result<Files> {
        let mut files = Files::default();
        if self.included.is_empty() {
            return Ok(files);
        }
        let top = resolve(".".as_ref());
        let base = resolve(&self.folder);
        let relative = |path: &Path| path.strip_prefix(&base).unwrap_or(path).to_owned();
        let excluded = self.exclusions(&relative)?;
        let own_folders: Vec<_> =
            self.own_folders.iter().map(|folder| relative(&join(&top, folder))).collect();
        let name_in_run = |path: PathBuf| {
            if base == top || path.is_absolute() && !path.starts_with(&top) {
                return path;
            }
            between(&top, &join(&base, &path))
        };
        let skips = |path: &Path| {
            let name = path.file_name().unwrap_or_default();
            let path = path.strip_prefix(&base).unwrap_or(path);
            let is_skipped = NEVER_COUNTED.iter().any(|never| name == *never)
                || name.as_encoded_bytes().starts_with(STAGING.as_bytes())
                || own_folders.iter().any(|folder| folder == path)
                || excluded.is_match(path);
            if !is_skipped {
                note(&name_in_run(path.into()));
            }
            is_skipped
        };
        for glob in &self.included {
            let found =
                Search::files_except(&Path::new(".").join(&self.folder), glob, &skips, list)?;
            if found.is_empty() {
                files.unmatched.push(glob.clone());
            }
            let is_kept = |path: &PathBuf| {
                excluded.is_empty() || !path.ancestors().any(|path| excluded.is_match(path))
            };
            files
                .paths
                .extend(found.iter().map(|path| relative(path)).filter(is_kept).map(name_in_run));
        }
        Ok(files)
    }

    fn exclusions(&self, relative: &dyn Fn(&Path) -> PathBuf) -> io::Result<GlobSet> {
        let mut set = GlobSetBuilder::new();
        for glob in &self.excluded {
            let plain: PathBuf =
                expand_home(glob).components().filter(|part| *part != Component::CurDir).collect();
            let glob = GlobBuilder::new(&relative(&plain).to_string_lossy())
                .literal_separator(true)
                .build();
            set.add(glob.map_err(io::Error::other)?);
        }
        set.build().map_err(io::Error::other)
    }
}

/// Joins `path` to the resolved `folder`, and takes a leading `..` as a step up from there.
fn join(folder: &Path, path: &Path) -> PathBuf {
    let climbs = path.components().take_while(|part| *part == Component::ParentDir).count();
    let start = folder.ancestors().nth(climbs).unwrap_or("/".as_ref());
    start.join(path.components().skip(climbs).collect::<PathBuf>())
}

/// Whether `paths` are a few files, each of which is small or missing.
pub fn are_quick_to_read(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> bool {
    let is_quick = |path: &Path| fs::metadata(path).ok().as_ref().is_none_or(is_small);
    let mut paths = paths.into_iter();
    paths.by_ref().take(FEW_FILES).all(|path| is_quick(path.as_ref())) && paths.next().is_none()
}

fn is_small(file: &fs::Metadata) -> bool {
    file.is_file() && file.len() <= SMALL_FILE
}

/// Each file's digest, followed by ` x` if the file is executable. A missing file is left out.
pub fn describe_files<'a>(
    paths: impl IntoIterator<Item = &'a PathBuf>,
    digests: &DigestCache,
    step: usize,
) -> io::Result<Items> {
    let mut items = Vec::new();
    for path in paths {
        let described = fs::metadata(path).and_then(|file| {
            let mark = if file.mode() & 0o100 == 0 { "" } else { " x" };
            // A link to a folder can be an artifact.
            Ok(if file.is_file() {
                format!("{}{mark}", digests.of(path, &file, step)?)
            } else {
                "no file".into()
            })
        });
        match described {
            Ok(value) => items.push((name_of(path), value)),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) => {}
            Err(error) => {
                return Err(io::Error::other(format!("cannot read {}: {error}", path.display())));
            }
        }
    }
    Ok(items.into_iter().collect())
}

/// The item name for `path`. A name that is not UTF-8 is escaped, so that no two names collide.
pub fn name_of(path: &Path) -> String {
    path.to_str()
        .map_or_else(|| path.as_os_str().as_encoded_bytes().escape_ascii().to_string(), Into::into)
}
