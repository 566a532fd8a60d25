use serde::{Deserialize, Serialize};

use crate::{Blob, Digest};

/// What a built-in action does to one file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileEdit {
    pub path: String,
    pub change: Change,
    /// Whether it writes a secret, so that a new file is for its owner alone.
    pub is_secret: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Write {
        contents: Contents,
        sha256: Option<Digest>,
        mode: Option<u32>,
        /// As `USER[:GROUP]`.
        owner: Option<String>,
    },
    Replace {
        from: String,
        is_pattern: bool,
        to: String,
        which: Occurrences,
        /// Whether the step succeeds even if nothing matches.
        optional: bool,
    },
    /// A mapping as YAML, which keeps the spelling of its scalars.
    Merge(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Contents {
    Text(String),
    Path(String),
    /// With trusted certificates, for a place that may have none.
    Url(String, Option<Blob>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Occurrences {
    First,
    Last,
    All,
}

impl FileEdit {
    /// The file that it copies, if it does.
    pub fn copied(&self) -> Option<&str> {
        if let Change::Write { contents: Contents::Path(path), .. } = &self.change {
            Some(path)
        } else {
            None
        }
    }
}
