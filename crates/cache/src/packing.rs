//! Divides a task's files among blobs, before anything is sent.
//!
//! A large file is cut into blobs of one size, which move side by side. Many small files share a
//! blob, which saves a round trip for each. The digests of the files decide where such a pack ends,
//! so a changed file leaves the other packs as they are.

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use fs_err::File;
use playbook_protocol::Digest;
use sha2::{Digest as _, Sha256};

use crate::entry::Piece;
use crate::{Blob, Contents, Error};

pub const MAX_BLOB_BYTES: usize = 4 << 20;

/// Of a task with more than `FEW_FILES`, the files up to this size are packed.
const SMALL_FILE: usize = 64 << 10;
const FEW_FILES: usize = 32;

/// The mean size of a pack, where each file counts as at least `MIN_WEIGHT`.
const MEAN_PACK_BYTES: usize = 1 << 20;
const MIN_WEIGHT: usize = 4 << 10;

/// The inspector also sees this many bytes on each side of a cut in one piece.
const SEAM: usize = 8 << 10;

/// Reads files, and finds their blobs. This blocks.
pub struct Packer<'a> {
    packing: Packing,
    /// Sees all bytes that are to be stored.
    inspect: &'a mut dyn FnMut(&[u8]),
    packs_small_files: bool,
    /// The index of each whole blob.
    indices: HashMap<Digest, usize>,
    files: HashMap<Digest, Contents>,
    /// The index of the pack that takes the next small file, and the state of its digest.
    pack: Option<(usize, Sha256)>,
    buffer: Vec<u8>,
}

/// The blobs of an entry, and where the bytes of each are found.
#[derive(Default)]
pub struct Packing {
    pub(crate) blobs: Vec<Blob>,
    pub(crate) origins: Vec<Origin>,
}

#[derive(Clone)]
pub enum Origin {
    Files(Vec<FileRange>),
    Memory(Bytes),
}

#[derive(Clone)]
pub struct FileRange {
    pub path: PathBuf,
    pub offset: u64,
    pub length: usize,
}

impl Packing {
    pub fn blobs(&self) -> &[Blob] {
        &self.blobs
    }
}

impl<'a> Packer<'a> {
    /// `files` is how many files will be added.
    pub fn new(files: usize, inspect: &'a mut dyn FnMut(&[u8])) -> Self {
        Self {
            packing: Packing::default(),
            inspect,
            packs_small_files: files > FEW_FILES,
            indices: HashMap::new(),
            files: HashMap::new(),
            pack: None,
            buffer: Vec::new(),
        }
    }

    /// Adds the file at `path`, and fails unless it has the digest `expected`.
    pub fn add_file(&mut self, path: &Path, expected: Digest) -> Result<Contents, Error> {
        if let Some(known) = self.files.get(&expected) {
            return Ok(known.clone());
        }
        let mut file = File::open(path).map_err(Error::Local)?;
        let mut buffer = std::mem::take(&mut self.buffer);
        let mut whole = Sha256::new();
        let mut pieces = Vec::new();
        let mut seam = Vec::new();
        loop {
            buffer.clear();
            let mut next = (&mut file).take(MAX_BLOB_BYTES as u64);
            let length = next.read_to_end(&mut buffer).map_err(Error::Local)?;
            if length == 0 {
                break;
            }
            whole.update(&buffer);
            (self.inspect)(&buffer);
            if !seam.is_empty() {
                seam.extend_from_slice(&buffer[..length.min(SEAM)]);
                (self.inspect)(&seam);
            }
            let offset = (pieces.len() * MAX_BLOB_BYTES) as u64;
            let range = FileRange { path: path.into(), offset, length };
            pieces.push(if self.packs_small_files && offset == 0 && length <= SMALL_FILE {
                self.add_to_pack(&buffer, expected, range)
            } else {
                let blob = self.add_blob(&buffer, Origin::Files(vec![range]));
                Piece { blob, offset: 0, length }
            });
            if length < MAX_BLOB_BYTES {
                break;
            }
            seam = buffer[length - SEAM..].into();
        }
        self.buffer = buffer;
        if Digest(whole.finalize().into()) != expected {
            return Err(Error::Changed(path.into()));
        }
        let contents = Contents { digest: expected, pieces };
        self.files.insert(expected, contents.clone());
        Ok(contents)
    }

    /// Adds bytes that are in no file, and returns the indices of their blobs. The inspector does
    /// not see them.
    pub fn add_bytes(&mut self, bytes: &Bytes) -> Vec<usize> {
        let add = |chunk| self.add_blob(chunk, Origin::Memory(bytes.slice_ref(chunk)));
        bytes.chunks(MAX_BLOB_BYTES).map(add).collect()
    }

    pub fn finish(mut self) -> Packing {
        self.end_pack();
        self.packing
    }

    fn add_blob(&mut self, bytes: &[u8], origin: Origin) -> usize {
        let digest = Digest::of(bytes);
        *self.indices.entry(digest).or_insert_with(|| {
            self.packing.blobs.push(Blob { digest, size: bytes.len() as u64 });
            self.packing.origins.push(origin);
            self.packing.blobs.len() - 1
        })
    }

    fn add_to_pack(&mut self, bytes: &[u8], digest: Digest, range: FileRange) -> Piece {
        let Packing { blobs, origins } = &mut self.packing;
        let (index, hasher) = self.pack.get_or_insert_with(|| {
            blobs.push(Blob { digest, size: 0 });
            origins.push(Origin::Files(Vec::new()));
            (blobs.len() - 1, Sha256::new())
        });
        hasher.update(bytes);
        let offset = usize::try_from(blobs[*index].size).unwrap_or(0);
        let piece = Piece { blob: *index, offset, length: bytes.len() };
        blobs[*index].size += bytes.len() as u64;
        if let Origin::Files(ranges) = &mut origins[*index] {
            ranges.push(range);
        }
        let [a, b, c, ..] = digest.0.map(usize::from);
        let lot = (a << 16 | b << 8 | c) % MEAN_PACK_BYTES;
        if lot < bytes.len().max(MIN_WEIGHT) || offset + bytes.len() + SMALL_FILE > MAX_BLOB_BYTES {
            self.end_pack();
        }
        piece
    }

    fn end_pack(&mut self) {
        if let Some((index, hasher)) = self.pack.take() {
            self.packing.blobs[index].digest = Digest(hasher.finalize().into());
        }
    }
}
