//! Reads the entries of a file that a run may still be writing.

use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use bytes::Bytes;
use playbook_system::{birth_time, bounded};

const CHUNK_BYTES: usize = 128 << 10;

/// A longer line of a record is damage, and is read in parts that each count as a damaged line.
pub const MAX_LINE_BYTES: usize = 128 << 20;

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
        Self::new(path, |bytes| match memchr::memchr(b'\n', bytes) {
            Some(end) => Some(end + 1),
            None => (bytes.len() > MAX_LINE_BYTES).then_some(bytes.len()),
        })
    }

    /// Returns whether there is more to look at.
    fn refill(&mut self) -> io::Result<bool> {
        let (mut file, metadata) = bounded::open(&self.path)?;
        let identity = (metadata.ino(), birth_time::of_file(&file));
        if self.identity.replace(identity) != Some(identity) {
            self.offset = 0;
            self.unread = Bytes::new();
            self.to_skip = self.taken;
        }
        let left = metadata.len().saturating_sub(self.offset);
        let wanted = (2 * self.unread.len()).clamp(CHUNK_BYTES, MAX_LINE_BYTES + 1);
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
                // A reader may hold thousands of entries, and has no use for a damaged one's bytes.
                return Some(if length > MAX_LINE_BYTES { Bytes::new() } else { entry });
            }
            self.to_skip -= 1;
        }
    }
}
