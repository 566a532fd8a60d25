//! Other machines: the hops that lead there, and the copy of the workspace that one keeps.

use std::ffi::OsString;
use std::path::PathBuf;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Remote {
    /// As `[USER@]HOST`.
    pub host: String,
    pub ssh_options: Vec<String>,
    /// Another build of playbook, for a machine of its architecture.
    pub agent_binary: Option<PathBuf>,
    /// Folders of whitelisted code, which go there beside the workspace.
    pub code: Vec<PathBuf>,
    /// Globs of what goes there even if git ignores it, and of what comes back.
    pub sources: Vec<String>,
    pub generates: Vec<String>,
    /// The files of secrets, which never go there.
    pub withheld: Vec<PathBuf>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Slurm {
    /// What the queue shows.
    pub name: String,
    pub partition: Option<String>,
    pub cpus: Option<u32>,
    /// In bytes.
    pub memory: Option<u64>,
    /// As `[TYPE:]COUNT`.
    pub gpus: Option<String>,
    /// As Slurm takes it.
    pub time: Option<String>,
    pub setup: Option<String>,
    pub options: Vec<String>,
}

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
    /// Its result is the indices of the stamps that the copy lacks, and the paths that it has beside them.
    Offer {
        stamps: Vec<Stamp>,
        /// Whether a file that has been changed in the copy counts as lacking.
        repairs: bool,
    },
    Apply(Vec<(OsString, Update)>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    /// More of a file, which appears only once it is whole.
    Part(Bytes),
    /// It ends the parts so far. `modified` is in seconds and nanoseconds.
    File {
        stamp: Stamp,
        mode: u32,
        modified: (i64, i64),
    },
    Folder(Stamp),
    Link(Stamp, OsString),
    /// The original has come from the copy.
    Adopt(Stamp),
    Remove,
}
