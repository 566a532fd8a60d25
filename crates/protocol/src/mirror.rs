//! The copy of the workspace that a remote machine keeps.

use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{FileStat, Piece};

/// A digest that identifies one version of a file, together with its path.
pub type Stamp = [u8; 16];

/// A query on the copy in `root`. Paths are those of the originals.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mirror {
    pub root: PathBuf,
    pub work: MirrorWork,
}

/// An operation on the copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MirrorWork {
    /// Compares the copy with the stamps of the originals.
    Offer {
        stamps: Vec<Stamp>,
        /// Whether a file that has been changed in the copy counts as lacking.
        repairs: bool,
    },
    Apply(Vec<Update>),
    /// Answers with those of these versions whose paths exist in the copy.
    Find(Vec<Stamp>),
    /// Sends the files that `globs` match in `base` and that steps have changed, in the same way as
    /// artifacts. Answers with those of the versions in `found` whose paths are gone, and forgets
    /// that they were sent.
    Collect {
        base: PathBuf,
        globs: Vec<String>,
        found: Vec<Stamp>,
    },
}

/// The result of `MirrorWork`, as JSON.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct MirrorAnswer {
    /// The indices of the offered stamps that the copy lacks.
    pub lacking: Vec<usize>,
    /// The path and stamp of each file that the copy has beside the offered ones.
    pub others: Vec<(OsString, Stamp)>,
    pub collected: Vec<Collected>,
    /// The versions that `Find` has found, or that `Collect` has missed, each folder before its
    /// contents.
    pub versions: Vec<(OsString, Stamp)>,
}

/// An entry that `MirrorWork::Collect` has sent.
#[derive(Debug, Serialize, Deserialize)]
pub struct Collected {
    pub name: OsString,
    /// The entry's metadata from before it was read.
    pub stat: FileStat,
    /// The version of the original that the copy last had, if any.
    pub sent: Option<Stamp>,
}

/// One change to the copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    /// An entry, or more of its contents. The copy does not change before `Commit`.
    Piece(Piece),
    /// Puts the last entry in its place, and records the stamp of its original.
    Commit(Stamp),
    /// Records that the original at `path` has come from the copy.
    Adopt {
        path: OsString,
        stamp: Stamp,
        copy: FileStat,
    },
    Remove(OsString),
}
