//! How a search lists a folder.

use std::ffi::OsString;
use std::path::Path;
use std::{fs, io};

/// The names in a folder, each with its type if that is known.
pub type Listing = Vec<(OsString, Option<fs::FileType>)>;

/// Lists a folder. It may leave out the names that do not have the given ends.
pub type Lister<'a> = &'a dyn Fn(&Path, &NameEnds) -> io::Result<Listing>;

/// What a name must start and end with, to match one component of a glob.
#[derive(Default)]
pub struct NameEnds<'a> {
    pub start: &'a str,
    pub end: &'a str,
}

impl<'a> NameEnds<'a> {
    /// The ends for the component of `glob` at `index`. They are empty if that component may not be
    /// the one that matches a name at that depth, as after `**` or in `{a/b,c}`.
    pub(super) fn of(glob: &'a Path, index: usize) -> Self {
        let is_simple = |part: &&str| {
            let is_closed = |open, close| part.matches(open).count() == part.matches(close).count();
            !part.contains("**")
                && !part.contains('\\')
                && is_closed('{', '}')
                && is_closed('[', ']')
        };
        let mut parts = glob.iter().map_while(|part| part.to_str()).take_while(is_simple);
        let Some(part) = parts.nth(index) else { return Self::default() };
        Self {
            start: part.split(['*', '?', '[', '{']).next().unwrap_or_default(),
            end: part.rsplit(['*', '?', ']', '}']).next().unwrap_or_default(),
        }
    }
}

/// The `Lister` that reads the whole folder.
pub fn list_folder(folder: &Path, _: &NameEnds) -> io::Result<Listing> {
    let named = |entry: fs_err::DirEntry| (entry.file_name(), entry.file_type().ok());
    fs_err::read_dir(folder)?.map(|entry| entry.map(named)).collect()
}
