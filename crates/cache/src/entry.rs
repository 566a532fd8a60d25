//! An entry: what one task has made, and in which blobs its bytes are.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use playbook_protocol::Digest;
use serde::{Deserialize, Serialize};

use crate::MAX_OUTPUTS;
use crate::packing::MAX_BLOB_BYTES;

pub const MAX_BYTES: u64 = 256 << 20;
const MAX_LOG_BLOBS: usize = 16;
const HEADER: &str = "playbook cache entry 1 ";

#[derive(Serialize, Deserialize)]
pub struct Entry {
    #[serde(with = "hexadecimal")]
    pub key: Digest,
    /// The part of the key that is known before the task runs.
    #[serde(with = "hexadecimal")]
    pub lookup: Digest,
    /// The digest of the shape that leads from `lookup` to `key`.
    #[serde(with = "hexadecimal")]
    pub shape: Digest,
    pub made_by: Maker,
    /// The task's result, as a journal stores it.
    pub result: serde_json::Value,
    /// What the task's `generates` has matched. The paths start from the working directory.
    pub generated: Vec<Output>,
    /// The task's artifacts. The paths start from their folder.
    pub artifacts: Vec<Output>,
    /// The indices of the blobs that make up the task's log.
    pub log: Vec<usize>,
    pub blobs: Vec<Blob>,
}

/// The run that has done the work.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Maker {
    pub run: String,
    pub user: String,
    pub host: String,
}

#[derive(Serialize, Deserialize)]
pub struct Output {
    /// Whoever writes to the cache chooses this path, so a reader must validate it.
    pub path: RawPath,
    #[serde(flatten)]
    pub kind: Kind,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    File { mode: u32, contents: Contents },
    Folder { mode: u32 },
    Link { target: RawPath },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Contents {
    #[serde(with = "hexadecimal")]
    pub digest: Digest,
    /// The file's bytes, in order. An empty file has none.
    pub(crate) pieces: Vec<Piece>,
}

/// A range of the blob with the index `blob`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Piece {
    pub blob: usize,
    pub offset: usize,
    pub length: usize,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Blob {
    #[serde(with = "hexadecimal")]
    pub digest: Digest,
    pub size: u64,
}

/// A path that is stored as text, or as a list of bytes if it is not UTF-8.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "StoredPath", into = "StoredPath")]
pub struct RawPath(pub PathBuf);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredPath {
    Text(String),
    Bytes(Vec<u8>),
}

impl Entry {
    /// A line with the digest of the rest, and then JSON.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let json = serde_json::to_string(self).unwrap_or_default() + "\n";
        format!("{HEADER}{}\n{json}", Digest::of(json.as_bytes())).into()
    }

    /// Returns `None` if `bytes` are damaged, or are not the entry of `key`.
    pub(crate) fn decode(bytes: &[u8], key: Digest) -> Option<Self> {
        let (digest, json) = str::from_utf8(bytes).ok()?.strip_prefix(HEADER)?.split_once('\n')?;
        if Digest::parse(digest)? != Digest::of(json.as_bytes()) {
            return None;
        }
        serde_json::from_str(json).ok().filter(|entry: &Self| entry.key == key && entry.is_valid())
    }

    fn is_valid(&self) -> bool {
        let is_inside = |piece: &Piece| {
            let end = piece.offset.saturating_add(piece.length) as u64;
            self.blobs.get(piece.blob).is_some_and(|blob| end <= blob.size)
        };
        let mut contents =
            self.generated.iter().chain(&self.artifacts).filter_map(Output::contents);
        self.generated.len() + self.artifacts.len() <= MAX_OUTPUTS
            && self.log.len() <= MAX_LOG_BLOBS
            && self.log.iter().all(|index| *index < self.blobs.len())
            && self.blobs.iter().all(|blob| blob.size <= MAX_BLOB_BYTES as u64)
            && contents.all(|contents| contents.pieces.iter().all(is_inside))
    }
}

impl Output {
    /// `None` unless the output is a file.
    pub fn contents(&self) -> Option<&Contents> {
        if let Kind::File { contents, .. } = &self.kind { Some(contents) } else { None }
    }
}

impl From<StoredPath> for RawPath {
    fn from(stored: StoredPath) -> Self {
        Self(match stored {
            StoredPath::Text(text) => text.into(),
            StoredPath::Bytes(bytes) => OsString::from_vec(bytes).into(),
        })
    }
}

impl From<RawPath> for StoredPath {
    fn from(RawPath(path): RawPath) -> Self {
        let text = path.into_os_string().into_string();
        text.map_or_else(|bytes| Self::Bytes(bytes.into_vec()), Self::Text)
    }
}

/// Stores a digest as text.
mod hexadecimal {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::{Deserialize, Digest};

    pub fn serialize<S: Serializer>(digest: &Digest, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(digest)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(text: D) -> Result<Digest, D::Error> {
        Digest::parse(&String::deserialize(text)?).ok_or_else(|| D::Error::custom("not a digest"))
    }
}
