//! Reads the entries of a file that a run may still be writing.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use bytes::Bytes;

const CHUNK_BYTES: usize = 128 << 10;

/// Gives the length of the entry at the start of some bytes, if enough of it is there to tell.
pub type Measure = fn(&[u8]) -> Option<usize>;

/// A position in a file. The file is opened for each read, which makes NFS show another machine's
/// writes, and lets a reader follow any number of files.
pub struct GrowingFile {
    path: PathBuf,
    measure: Measure,
    /// The file's inode and time of birth. They change when a run masks the file anew, which keeps
    /// the number of entries but not their lengths.
    identity: Option<(u64, Option<SystemTime>)>,
    /// Where `unread` starts in the file.
    offset: u64,
    unread: Bytes,
    taken: usize,
    /// How many entries of a replaced file have been taken from its predecessor.
    to_skip: usize,
}

impl GrowingFile {
    pub fn new(path: PathBuf, measure: Measure) -> Self {
        Self {
            path,
            measure,
            identity: None,
            offset: 0,
            unread: Bytes::new(),
            taken: 0,
            to_skip: 0,
        }
    }

    pub fn of_lines(path: PathBuf) -> Self {
        Self::new(path, |bytes| Some(memchr::memchr(b'\n', bytes)? + 1))
    }

    /// Returns whether there is more to look at.
    fn refill(&mut self) -> io::Result<bool> {
        let mut file = File::open(&self.path)?;
        let metadata = file.metadata()?;
        let identity = (metadata.ino(), metadata.created().ok());
        if self.identity.replace(identity) != Some(identity) {
            self.offset = 0;
            self.unread = Bytes::new();
            self.to_skip = self.taken;
        }
        let left = metadata.len().saturating_sub(self.offset);
        let wanted = CHUNK_BYTES.max(2 * self.unread.len());
        let mut bytes = Vec::with_capacity(left.try_into().unwrap_or(wanted).min(wanted));
        file.seek(SeekFrom::Start(self.offset))?;
        file.take(wanted as u64).read_to_end(&mut bytes)?;
        let has_changed = bytes != self.unread;
        self.unread = bytes.into();
        Ok(has_changed)
    }
}

/// `None` means that no whole entry is there for now.
impl Iterator for GrowingFile {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        loop {
            let length = (self.measure)(&self.unread).filter(|length| *length <= self.unread.len());
            let Some(length) = length else {
                if self.refill().unwrap_or(false) {
                    continue;
                }
                return None;
            };
            let entry = self.unread.split_to(length);
            self.offset += length as u64;
            if self.to_skip == 0 {
                self.taken += 1;
                return Some(entry);
            }
            self.to_skip -= 1;
        }
    }
}
