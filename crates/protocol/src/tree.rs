//! A tree of files on its way from one machine or container to another.

use std::ffi::OsString;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// One message in the transfer of a tree.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Piece {
    Entry(Entry),
    /// More contents of the last entry, which is a file.
    Data(Bytes),
    /// The tree is complete.
    End,
}

/// A folder, a file or a link. Sockets, pipes and devices are never moved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The sender chooses this path, so a receiver must validate it.
    pub path: OsString,
    pub kind: EntryKind,
    pub stat: FileStat,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum EntryKind {
    Folder,
    File,
    /// A symbolic link, with its target.
    Link(OsString),
}

/// The SSH copy of a workspace stores this type, so the order of its fields must stay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FileStat {
    /// The permissions, which may come with the bits of the file's type.
    pub mode: u32,
    pub size: u64,
    pub modified: Timestamp,
}

/// A time since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: i64,
}

impl Timestamp {
    pub fn from_seconds(seconds: i64) -> Self {
        Self { seconds, nanoseconds: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame;

    #[test]
    fn a_file_stat_keeps_its_stored_encoding() {
        let stat =
            FileStat { mode: 1, size: 2, modified: Timestamp { seconds: 3, nanoseconds: 4 } };
        assert_eq!(frame::to_bytes(&stat).unwrap(), [1, 2, 6, 8]);
    }
}
