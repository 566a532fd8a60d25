//! The changes that the built-in file actions make.

use serde::{Deserialize, Serialize};

use crate::{Blob, Digest};

/// What a built-in action does to one file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileEdit {
    pub path: String,
    pub change: Change,
    /// Whether the edit writes a secret, so that a new file is readable by its owner alone.
    pub is_secret: bool,
}

/// The kind of a [`FileEdit`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Write {
        contents: Contents,
        sha256: Option<Digest>,
        mode: Option<u32>,
        /// The file's owner, as `USER[:GROUP]`.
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
    /// Merges a mapping into the file. The mapping is YAML text, which keeps the spelling of its
    /// scalars.
    Merge(String),
}

/// Where the contents of a written file come from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Contents {
    Text(String),
    Path(String),
    /// A URL, and the trusted certificates for a machine or container that may have none.
    Url(String, Option<Blob>),
}

/// Which matches a `Change::Replace` replaces.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Occurrences {
    First,
    Last,
    All,
}

impl FileEdit {
    /// The path of the file that the edit copies, if any.
    pub fn copied(&self) -> Option<&str> {
        if let Change::Write { contents: Contents::Path(path), .. } = &self.change {
            Some(path)
        } else {
            None
        }
    }
}
