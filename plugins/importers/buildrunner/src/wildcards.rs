//! Finds files by shell patterns. The `glob` crate's own search would read the parent folders,
//! which the sandbox hides.

use std::fs;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

/// Returns the sorted paths below `folder` that match `pattern`. A `*` does not match hidden files.
pub fn matches(folder: &Path, pattern: &str) -> Vec<PathBuf> {
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let mut found = vec![folder.to_owned()];
    for part in
        Path::new(pattern).iter().map(|part| part.to_string_lossy()).filter(|part| part != ".")
    {
        let wildcard = Pattern::new(&part).ok().filter(|_| part.contains(['*', '?', '[']));
        let within = |folder: &PathBuf| match &wildcard {
            None => vec![folder.join(&*part)],
            Some(wildcard) => {
                let entries = fs::read_dir(if *folder == *"" { Path::new(".") } else { folder });
                let names = entries.into_iter().flatten().flatten().map(|entry| entry.file_name());
                let names =
                    names.filter(|name| wildcard.matches_with(&name.to_string_lossy(), options));
                names.map(|name| folder.join(name)).collect()
            }
        };
        found = found.iter().flat_map(within).collect();
    }
    found.retain(|path| path.exists());
    found.sort();
    found
}
