//! The copy of the workspace that a remote machine keeps.

use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{FileStat, Piece};

/// Stands for one file as it is at one time, with its path.
pub type Stamp = [u8; 16];

/// Work on the copy in `root`. Paths are those of the originals.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mirror {
    pub root: PathBuf,
    pub work: MirrorWork,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MirrorWork {
    Offer {
        stamps: Vec<Stamp>,
        /// Whether a file that has been changed in the copy counts as lacking.
        repairs: bool,
    },
    Apply(Vec<Update>),
    /// Sends, as artifacts are sent, what steps have changed of that which `globs` match in `base`.
    Collect {
        base: PathBuf,
        globs: Vec<String>,
    },
}

/// The result of `MirrorWork`, as JSON.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct MirrorAnswer {
    /// The indices of the offered stamps that the copy lacks.
    pub lacking: Vec<usize>,
    /// What it has beside those.
    pub others: Vec<(OsString, Stamp)>,
    /// What was collected, and how each looked before it was read.
    pub collected: Vec<(OsString, FileStat)>,
}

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
