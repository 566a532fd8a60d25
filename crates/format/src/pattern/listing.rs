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
            let is_closed = match part.rsplit_once('[') {
                // The first character of a class may be `]`, and a brace in a class is no brace.
                Some((_, class)) => {
                    class.trim_start_matches(['!', '^']).chars().skip(1).any(|c| c == ']')
                        && !part.contains('{')
                }
                None => part.matches('{').count() == part.matches('}').count(),
            };
            is_closed && !part.contains("**") && !part.contains('\\')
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_component_has_no_ends_if_a_class_or_a_brace_goes_on_after_it() {
        let ends = |glob: &'static str| {
            let NameEnds { start, end } = NameEnds::of(glob.as_ref(), 0);
            (start, end)
        };
        assert_eq!(ends("a[0-9].txt/b"), ("a", ".txt"));
        assert_eq!(ends("a{b,c}.txt/b"), ("a", ".txt"));
        for glob in ["[]-e*x/az]", "[!]x/a]", "]a[x/b]", "{a[}]x/b,c}", "{a/b,c}"] {
            assert_eq!(ends(glob), ("", ""), "{glob}");
        }
    }
}
