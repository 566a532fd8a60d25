//! The one way to move a tree of files: for artifacts, the SSH copy of the workspace, and uploads
//! to an engine.
//!
//! A [`Walk`] finds each [`LocalEntry`], and an [`EntryReader`] reads it, as pieces or into a tar
//! [`archive`]. At the other end, a [`TreeReceiver`] delivers a whole tree at once, and a
//! [`Replacement`] updates one entry of a tree that is in use. The caller decides which files move,
//! and what counts as a change.

pub mod archive;
mod linked_files;
mod reader;
mod receiver;
mod replacement;
mod staging;
#[cfg(test)]
mod tests;
mod walk;

use std::io;
use std::path::{Path, PathBuf};

pub use self::linked_files::LinkedFiles;
pub use self::reader::{EntryReader, LocalEntry, is_movable, stat};
pub use self::receiver::{TreeReceiver, check_writable};
pub use self::replacement::{Replacement, remove_entry};
pub use self::staging::{PREFIX as STAGING, Staging, is_staging, remove_abandoned, remove_tree};
pub use self::walk::{Unreadable, Walk};

/// Joins two paths. Unlike `Path::join`, an empty `path` adds no slash, so `root` may be a file.
pub fn within(root: &Path, path: &Path) -> PathBuf {
    root.join(path).components().collect()
}

/// The error for a received path that would leave its tree.
pub fn leads_outside(path: &Path) -> io::Error {
    io::Error::other(format!("{} leads out of its folder", path.display()))
}
