//! The files that `sources` or `generates` match.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use globset::{GlobBuilder, GlobMatcher};

use super::fingerprint::{digest, try_file_digest};
use crate::folders::expand_home;

#[derive(Default)]
pub struct Files {
    pub paths: BTreeSet<PathBuf>,
    /// The globs that match nothing.
    pub unmatched: Vec<String>,
}

impl Files {
    /// A folder stands for all that is in it.
    pub fn find(globs: &[String]) -> io::Result<Self> {
        let mut files = Self::default();
        for glob in globs {
            let whole: PathBuf = expand_home(glob)
                .components()
                .filter(|part| *part != std::path::Component::CurDir)
                .collect();
            let is_literal = |part: &&std::ffi::OsStr| {
                !part.to_string_lossy().contains(['*', '?', '[', '{', '\\'])
            };
            let start: PathBuf = if whole.exists() {
                whole.clone()
            } else {
                whole.iter().take_while(is_literal).collect()
            };
            let matcher = GlobBuilder::new(&whole.to_string_lossy())
                .literal_separator(true)
                .build()
                .map_err(io::Error::other)?;
            let depth = if glob.contains("**") {
                usize::MAX
            } else {
                whole.iter().count() - start.iter().count()
            };
            let mut search =
                Search { matcher: matcher.compile_matcher(), found: Vec::new(), above: Vec::new() };
            search.visit(&start, start == whole, depth, None)?;
            if search.found.is_empty() {
                files.unmatched.push(glob.clone());
            }
            files.paths.extend(search.found);
        }
        Ok(files)
    }

    /// Of their names and contents.
    pub fn digest(&self) -> io::Result<String> {
        let each = self.paths.iter().map(|path| {
            let contents = try_file_digest(path).map_err(|error| {
                io::Error::other(format!("cannot read {}: {error}", path.display()))
            })?;
            Ok((path.as_os_str().as_encoded_bytes(), contents))
        });
        Ok(digest(&each.collect::<io::Result<Vec<_>>>()?))
    }
}

struct Search {
    matcher: GlobMatcher,
    found: Vec<PathBuf>,
    /// The folders that we are in, which a symlink may lead back to.
    above: Vec<(u64, u64)>,
}

impl Search {
    /// `depth` is how much further down a match can be.
    fn visit(
        &mut self,
        path: &Path,
        mut matched: bool,
        depth: usize,
        kind: Option<fs::FileType>,
    ) -> io::Result<()> {
        matched = matched || self.matcher.is_match(path);
        let real = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let metadata =
            (!kind.as_ref().is_some_and(fs::FileType::is_file)).then(|| fs::metadata(real).ok());
        match metadata {
            Some(Some(folder))
                if folder.is_dir()
                    && (matched || depth > 0)
                    && !self.above.contains(&(folder.dev(), folder.ino())) =>
            {
                self.above.push((folder.dev(), folder.ino()));
                for entry in fs_err::read_dir(real)? {
                    let entry = entry?;
                    self.visit(
                        &path.join(entry.file_name()),
                        matched,
                        depth.saturating_sub(1),
                        entry.file_type().ok(),
                    )?;
                }
                self.above.pop();
            }
            Some(other) if !other.as_ref().is_some_and(fs::Metadata::is_file) => {}
            _ => self.found.extend(matched.then(|| path.to_owned())),
        }
        Ok(())
    }
}
