//! Recognises files by their inodes, and so under the name of any hard link.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The device and inode of each of some files that has a hard link.
pub struct LinkedFiles(Vec<(u64, u64)>);

impl LinkedFiles {
    pub fn among(paths: &[PathBuf]) -> Self {
        let files = paths.iter().filter_map(|path| fs::metadata(path).ok());
        let linked = files.filter(|file| file.is_file() && file.nlink() > 1);
        Self(linked.map(|file| identity(&file)).collect())
    }

    /// Whether `path` is one of the files.
    pub fn contains(&self, path: &Path) -> bool {
        !self.0.is_empty()
            && fs::symlink_metadata(path).is_ok_and(|file| self.0.contains(&identity(&file)))
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}
