//! Finds what a glob matches on disk.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use globset::{GlobBuilder, GlobMatcher};

use crate::paths::expand_home;

/// One walk of the file system for a glob.
pub struct Search<'a> {
    /// The folder that a relative glob and its matches start from.
    base: &'a Path,
    matcher: GlobMatcher,
    /// Whether a folder that matches stands for the files in it.
    only_files: bool,
    /// Whether to leave out a path, with everything below it.
    skips: &'a dyn Fn(&Path) -> bool,
    found: Vec<PathBuf>,
    /// The device and inode of each folder that is being visited. A symlink may lead back to one.
    ancestors: Vec<(u64, u64)>,
}

pub fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{', '\\'])
}

impl<'a> Search<'a> {
    /// The files that match, and the files inside the folders that match.
    pub fn files(base: &'a Path, glob: &str) -> io::Result<Vec<PathBuf>> {
        Self::run(base, glob, true, &|_| false)
    }

    /// Like `files`, without the paths that `skips` accepts. `skips` is not called for a path that
    /// the glob spells out.
    pub fn files_except(
        base: &'a Path,
        glob: &str,
        skips: &'a dyn Fn(&Path) -> bool,
    ) -> io::Result<Vec<PathBuf>> {
        Self::run(base, glob, true, skips)
    }

    /// The files and folders that match, sorted, without the contents of the folders.
    pub fn matches(base: &'a Path, glob: &str) -> io::Result<Vec<PathBuf>> {
        Self::run(base, glob, false, &|_| false).map(|mut found| {
            found.sort();
            found
        })
    }

    fn run(
        base: &'a Path,
        glob: &str,
        only_files: bool,
        skips: &'a dyn Fn(&Path) -> bool,
    ) -> io::Result<Vec<PathBuf>> {
        let whole: PathBuf =
            expand_home(glob).components().filter(|part| *part != Component::CurDir).collect();
        let is_literal = |part: &&OsStr| !is_glob(&part.to_string_lossy());
        let start: PathBuf = if base.join(&whole).exists() {
            whole.clone()
        } else {
            whole.iter().take_while(is_literal).collect()
        };
        let matcher = GlobBuilder::new(&whole.to_string_lossy()).literal_separator(true).build();
        let matcher = matcher.map_err(io::Error::other)?.compile_matcher();
        let depth = if glob.contains("**") {
            usize::MAX
        } else {
            whole.iter().count() - start.iter().count()
        };
        let mut search =
            Self { base, matcher, only_files, skips, found: Vec::new(), ancestors: Vec::new() };
        search.visit(&start, start == whole, depth, None)?;
        Ok(search.found)
    }

    /// Collects the matches at and below `path`. `depth` is how much further down a match can be.
    fn visit(
        &mut self,
        path: &Path,
        mut matched: bool,
        depth: usize,
        kind: Option<fs::FileType>,
    ) -> io::Result<()> {
        matched = matched || !path.as_os_str().is_empty() && self.matcher.is_match(path);
        let real = self.base.join(path);
        let metadata =
            (!kind.as_ref().is_some_and(fs::FileType::is_file)).then(|| fs::metadata(&real).ok());
        match metadata {
            Some(Some(_)) if matched && !self.only_files => self.found.push(path.into()),
            Some(Some(folder))
                if folder.is_dir()
                    && (matched || depth > 0)
                    && !self.ancestors.contains(&(folder.dev(), folder.ino())) =>
            {
                // A wildcard skips a folder that it may not read, as in a shell.
                let is_needed = matched || self.ancestors.is_empty();
                let entries = match fs_err::read_dir(real) {
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !is_needed => {
                        return Ok(());
                    }
                    entries => entries?,
                };
                self.ancestors.push((folder.dev(), folder.ino()));
                for entry in entries {
                    let entry = entry?;
                    let path = path.join(entry.file_name());
                    if !(self.skips)(&path) {
                        self.visit(
                            &path,
                            matched,
                            depth.saturating_sub(1),
                            entry.file_type().ok(),
                        )?;
                    }
                }
                self.ancestors.pop();
            }
            Some(other) if !other.as_ref().is_some_and(fs::Metadata::is_file) => {}
            _ => self.found.extend(matched.then(|| path.to_owned())),
        }
        Ok(())
    }
}
