//! Finds what a glob matches on disk.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use globset::{Glob, GlobBuilder, GlobMatcher};

use super::listing::{Lister, NameEnds, list_folder};
use crate::paths::expand_home;

/// The longest glob. The library panics over one whose regular expression grows too large.
const MAX_BYTES: usize = 32 << 10;

/// The most paths that a bounded search finds.
const MAX_PATHS: usize = 1_000_000;

/// How often a bounded search lists folders again. Links that lead to the same folders can double
/// the number of paths at each level.
const MAX_REPEATS: usize = 100_000;

/// One walk of the file system for a glob.
pub struct Search<'a> {
    /// The folder that a relative glob and its matches start from.
    base: &'a Path,
    glob: &'a Path,
    /// A path that is spelled out needs no matcher, which is slow to compile.
    matcher: Option<GlobMatcher>,
    list: Lister<'a>,
    folders: MatchingFolder,
    /// Whether to leave out a path, with everything below it.
    skips: &'a dyn Fn(&Path) -> bool,
    found: Vec<Found>,
    /// The device and inode of each folder that is being visited. A symlink may lead back to one.
    ancestors: Vec<(u64, u64)>,
    /// `None` unless the search is bounded.
    listed: Option<Listed>,
}

/// The folders that a bounded search has listed.
#[derive(Default)]
struct Listed {
    /// The device and inode of each folder.
    folders: HashSet<(u64, u64)>,
    repeats: usize,
}

impl Listed {
    fn add(&mut self, folder: &fs::Metadata) -> io::Result<()> {
        self.repeats += usize::from(!self.folders.insert((folder.dev(), folder.ino())));
        if self.repeats > MAX_REPEATS {
            return Err(io::Error::other(format!(
                "links lead it to the same folders again, past the limit of {MAX_REPEATS} times"
            )));
        }
        Ok(())
    }
}

/// What a search does with a folder that matches.
#[derive(Clone, Copy, PartialEq)]
enum MatchingFolder {
    StandsForItsFiles,
    /// The folder is a match, and is not searched.
    EndsTheSearch,
    /// The folder is a match, and may have more matches in it.
    IsSearched,
}

/// A path that matches.
pub struct Found {
    pub path: PathBuf,
    pub is_folder: bool,
}

/// The components of `glob` before its first wildcard.
pub fn fixed_part(glob: &str) -> PathBuf {
    Path::new(glob).iter().take_while(|part| !is_glob(&part.to_string_lossy())).collect()
}

fn paths(found: Vec<Found>) -> Vec<PathBuf> {
    found.into_iter().map(|found| found.path).collect()
}

/// Fails with the reason if `glob` is too long to be compiled.
pub fn check_length(glob: &str) -> Result<(), String> {
    if glob.len() > MAX_BYTES {
        return Err(format!("it is over the limit of {} KiB", MAX_BYTES >> 10));
    }
    Ok(())
}

pub fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '[', '{', '\\'])
}

impl<'a> Search<'a> {
    /// The files that match, and the files inside the folders that match.
    pub fn files(base: &'a Path, glob: &str) -> io::Result<Vec<PathBuf>> {
        Self::files_except(base, glob, &|_| false, &list_folder)
    }

    /// Like `files`, without the paths that `skips` accepts. `skips` is not called for a path that
    /// the glob spells out.
    pub fn files_except(
        base: &'a Path,
        glob: &str,
        skips: &'a dyn Fn(&Path) -> bool,
        list: Lister<'a>,
    ) -> io::Result<Vec<PathBuf>> {
        Self::run(base, glob, MatchingFolder::StandsForItsFiles, skips, list, None).map(paths)
    }

    /// The files and folders that match, sorted, without the contents of the folders.
    pub fn matches(base: &'a Path, glob: &str) -> io::Result<Vec<PathBuf>> {
        let mut found = paths(Self::run(
            base,
            glob,
            MatchingFolder::EndsTheSearch,
            &|_| false,
            &list_folder,
            None,
        )?);
        found.sort();
        Ok(found)
    }

    /// Every file, folder and dangling symlink that matches. As in a shell, a name that starts with
    /// a dot matches only a part of the glob that starts with one.
    pub fn visible(base: &Path, glob: &str, list: Lister) -> io::Result<Vec<Found>> {
        Self::without_hidden(base, glob, list, None)
    }

    /// Like `visible`, but fails as soon as the search is past its limits.
    pub fn bounded(base: &Path, glob: &str, list: Lister) -> io::Result<Vec<Found>> {
        Self::without_hidden(base, glob, list, Some(Listed::default()))
    }

    fn without_hidden(
        base: &Path,
        glob: &str,
        list: Lister,
        listed: Option<Listed>,
    ) -> io::Result<Vec<Found>> {
        check_length(glob).map_err(io::Error::other)?;
        let dotted = glob.split('/').filter(|part| part.starts_with('.'));
        let dotted: Vec<_> =
            dotted.filter_map(|part| Some(Glob::new(part).ok()?.compile_matcher())).collect();
        let is_hidden = |path: &Path| {
            let name = path.file_name().unwrap_or_default();
            name.as_encoded_bytes().starts_with(b".")
                && !dotted.iter().any(|part| part.is_match(name))
        };
        Search::run(base, glob, MatchingFolder::IsSearched, &is_hidden, list, listed)
    }

    fn run(
        base: &'a Path,
        glob: &str,
        folders: MatchingFolder,
        skips: &'a dyn Fn(&Path) -> bool,
        list: Lister<'a>,
        listed: Option<Listed>,
    ) -> io::Result<Vec<Found>> {
        check_length(glob).map_err(io::Error::other)?;
        let whole: PathBuf =
            expand_home(glob).components().filter(|part| *part != Component::CurDir).collect();
        let is_literal = |part: &&OsStr| !is_glob(&part.to_string_lossy());
        let start: PathBuf = if base.join(&whole).exists() {
            whole.clone()
        } else {
            whole.iter().take_while(is_literal).collect()
        };
        let matcher = GlobBuilder::new(&whole.to_string_lossy()).literal_separator(true).build();
        let matcher = matcher.map_err(io::Error::other)?;
        let matcher = (start != whole).then(|| matcher.compile_matcher());
        let depth = if glob.contains("**") {
            usize::MAX
        } else {
            whole.iter().count() - start.iter().count()
        };
        let mut search = Search {
            base,
            glob: &whole,
            matcher,
            list,
            folders,
            skips,
            found: Vec::new(),
            ancestors: Vec::new(),
            listed,
        };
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
        let fits = |matcher: &GlobMatcher| !path.as_os_str().is_empty() && matcher.is_match(path);
        matched = matched || self.matcher.as_ref().is_some_and(fits);
        let real = self.base.join(path);
        let metadata =
            (!kind.as_ref().is_some_and(fs::FileType::is_file)).then(|| fs::metadata(&real).ok());
        if matched && self.folders != MatchingFolder::StandsForItsFiles {
            let is_folder = metadata.iter().flatten().any(fs::Metadata::is_dir);
            let is_dangling = matches!(metadata, Some(None));
            if !is_dangling || self.folders == MatchingFolder::IsSearched && real.is_symlink() {
                self.found.push(Found { path: path.into(), is_folder });
            }
            if self.listed.is_some() && self.found.len() > MAX_PATHS {
                return Err(io::Error::other(format!("it is past the limit of {MAX_PATHS} paths")));
            }
            if self.folders == MatchingFolder::EndsTheSearch {
                return Ok(());
            }
            matched = false;
        }
        match metadata {
            Some(Some(folder))
                if folder.is_dir()
                    && (matched || depth > 0)
                    && !self.ancestors.contains(&(folder.dev(), folder.ino())) =>
            {
                self.listed.iter_mut().try_for_each(|listed| listed.add(&folder))?;
                // A wildcard skips a folder that it may not read, as in a shell.
                let is_needed = matched || self.ancestors.is_empty();
                let ends = if matched {
                    NameEnds::default()
                } else {
                    NameEnds::of(self.glob, path.iter().count())
                };
                let entries = match (self.list)(&real, &ends) {
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !is_needed => {
                        return Ok(());
                    }
                    entries => entries?,
                };
                self.ancestors.push((folder.dev(), folder.ino()));
                for (name, kind) in entries {
                    let path = path.join(name);
                    if !(self.skips)(&path) {
                        self.visit(&path, matched, depth.saturating_sub(1), kind)?;
                    }
                }
                self.ancestors.pop();
            }
            Some(other) if !other.as_ref().is_some_and(fs::Metadata::is_file) => {}
            _ => self.found.extend(matched.then(|| Found { path: path.into(), is_folder: false })),
        }
        Ok(())
    }
}
