//! The stored form of output: frames in numbered files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut, Bytes};
use playbook_protocol::Stream;

use super::folder::names_in;
use super::growing_file::GrowingFile;

/// The series of files that has the start of every task's output. The end of a long output is in a
/// series that has its task's id as its number.
pub const SHARED_SERIES: usize = 0;

const HEADER_BYTES: usize = 41;

/// No frame is longer, so a greater length is damage.
const MAX_BYTES: usize = 16 << 20;

/// A piece of output.
#[derive(Clone)]
pub struct Frame {
    /// How many lines the record had when the output came.
    pub lines: u64,
    /// Microseconds since the run's start.
    pub time: u64,
    /// The task's id, or 0 for output without a task.
    pub task: usize,
    pub stream: Stream,
    /// Which bytes of the task's output the frame stands for. Masking may change the length of
    /// `bytes` later, so only this range shows whether output is missing.
    pub range: std::ops::Range<u64>,
    pub bytes: Bytes,
}

impl Frame {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let small = |number: u64| u32::try_from(number).unwrap_or(u32::MAX);
        let start = out.len();
        out.put_u32_le(small(self.bytes.len() as u64));
        out.put_u64_le(self.lines);
        out.put_u64_le(self.time);
        out.put_u32_le(small(self.task as u64));
        out.put_u8(if self.stream == Stream::Stdout { 1 } else { 2 });
        out.put_u64_le(self.range.start);
        out.put_u32_le(small(self.range.end - self.range.start));
        out.put_slice(&self.bytes);
        out.put_u32_le(crc32fast::hash(&out[start..]));
    }

    /// Returns `None` if the frame is damaged.
    pub fn decode(mut entry: Bytes) -> Option<Self> {
        let mut sum = entry.split_off(entry.len().checked_sub(4)?);
        if entry.len() + 4 < HEADER_BYTES || sum.get_u32_le() != crc32fast::hash(&entry) {
            return None;
        }
        entry.advance(4);
        let lines = entry.get_u64_le();
        let time = entry.get_u64_le();
        let task = entry.get_u32_le() as usize;
        let stream = if entry.get_u8() == 1 { Stream::Stdout } else { Stream::Stderr };
        let start = entry.get_u64_le();
        let end = start.checked_add(entry.get_u32_le().into())?;
        Some(Self { lines, time, task, stream, range: start..end, bytes: entry })
    }

    /// Removes the first `length` bytes, and returns them as a frame of their own.
    pub fn split_to(&mut self, length: u64) -> Self {
        let length = length.try_into().unwrap_or(usize::MAX).min(self.bytes.len());
        let bytes = self.bytes.split_to(length);
        let start = self.range.start;
        self.range.start += length as u64;
        Self { bytes, range: start..self.range.start, ..*self }
    }
}

pub fn open(path: PathBuf) -> GrowingFile {
    GrowingFile::new(path, |mut bytes| {
        let length = bytes.try_get_u32_le().ok()? as usize;
        (length <= MAX_BYTES).then_some(HEADER_BYTES + length)
    })
}

pub fn path(folder: &Path, series: usize, number: usize) -> PathBuf {
    folder.join(format!("{series}.{number}"))
}

/// The numbers of the files of each series in `folder`.
pub fn list(folder: &Path) -> BTreeMap<usize, BTreeSet<usize>> {
    let mut files = BTreeMap::<_, BTreeSet<_>>::new();
    for name in names_in(folder) {
        if let Some((series, number)) = name.split_once('.')
            && let (Ok(series), Ok(number)) = (series.parse(), number.parse())
        {
            files.entry(series).or_default().insert(number);
        }
    }
    files
}
