//! Finds what a glob matches on disk.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use globset::{GlobBuilder, GlobMatcher};

use crate::paths::expand_home;

pub struct Search<'a> {
    /// What a relative glob, and so its matches, start from.
    base: &'a Path,
    matcher: GlobMatcher,
    /// Whether a folder that matches stands for the files in it.
    only_files: bool,
    /// Whether a path is left out, with all that is in it.
    skips: &'a dyn Fn(&Path) -> bool,
    found: Vec<PathBuf>,
    /// The folders that we are in, which a symlink may lead back to.
    above: Vec<(u64, u64)>,
}

pub fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{', '\\'])
}

impl<'a> Search<'a> {
    /// The files that match, and those in the folders that do.
    pub fn files(base: &'a Path, glob: &str) -> io::Result<Vec<PathBuf>> {
        Self::run(base, glob, true, &|_| false)
    }

    /// Like `files`, without what `skips` accepts. That is not asked about a path that the glob spells out.
    pub fn files_but(
        base: &'a Path,
        glob: &str,
        skips: &'a dyn Fn(&Path) -> bool,
    ) -> io::Result<Vec<PathBuf>> {
        Self::run(base, glob, true, skips)
    }

    /// The files and folders that match, in order, without what is in those folders.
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
            Self { base, matcher, only_files, skips, found: Vec::new(), above: Vec::new() };
        search.visit(&start, start == whole, depth, None)?;
        Ok(search.found)
    }

    /// `depth` is how much further down a match can be.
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
                    && !self.above.contains(&(folder.dev(), folder.ino())) =>
            {
                // A wildcard passes over a folder that it may not read, as a shell's does.
                let is_needed = matched || self.above.is_empty();
                let entries = match fs_err::read_dir(real) {
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !is_needed => {
                        return Ok(());
                    }
                    entries => entries?,
                };
                self.above.push((folder.dev(), folder.ino()));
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
                self.above.pop();
            }
            Some(other) if !other.as_ref().is_some_and(fs::Metadata::is_file) => {}
            _ => self.found.extend(matched.then(|| path.to_owned())),
        }
        Ok(())
    }
}
