//! The files that `sources` or `generates` match.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use super::Known;
use super::fingerprint::{digest, hexadecimal};
use crate::pattern::Search;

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
            let found = Search::files(Path::new("."), glob)?;
            if found.is_empty() {
                files.unmatched.push(glob.clone());
            }
            files.paths.extend(found);
        }
        Ok(files)
    }

    /// Of their names and contents.
    pub fn digest(&self, known: &mut Known) -> io::Result<String> {
        let each = self.paths.iter().map(|path| {
            let contents = known.digest(path).map(hexadecimal).map_err(|error| {
                io::Error::other(format!("cannot read {}: {error}", path.display()))
            })?;
            Ok((path.as_os_str().as_encoded_bytes(), contents))
        });
        Ok(digest(&each.collect::<io::Result<Vec<_>>>()?))
    }
}
