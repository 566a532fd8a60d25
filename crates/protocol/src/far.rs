//! Other machines: the hops that lead there, and the copy of the workspace that one keeps.

use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{FileStat, Piece};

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
    /// Whether the run builds on an earlier one, whose changes to the copy must then stay.
    pub continues: bool,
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

impl Slurm {
    /// Whether `gpus` or one of the options gives the job GPUs.
    pub fn asks_for_gpus(&self) -> bool {
        let asks = |option: &String| {
            ["--gpus", "-G"].iter().any(|start| option.starts_with(start))
                || ["--gres", "--tres-per"].iter().any(|start| option.starts_with(start))
                    && option.contains("gpu")
        };
        self.gpus.is_some() || self.options.iter().any(asks)
    }

    /// The value of the option that has this long or this short name.
    pub fn option(&self, long: &str, short: &str) -> Option<&str> {
        self.options.iter().enumerate().rev().find_map(|(index, option)| {
            let joined = option
                .strip_prefix(long)
                .and_then(|rest| rest.strip_prefix('='))
                .or(option.strip_prefix(short))?;
            if joined.is_empty() {
                self.options.get(index + 1).map(String::as_str)
            } else {
                Some(joined)
            }
        })
    }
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
