//! Writes the start and the end of each task's output. The start is written as it comes. The rest
//! waits in memory for a moment, so that a flood of output is mostly dropped before it costs a write.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use playbook_format::mask::{self, Mask};
use playbook_protocol::Stream;

use crate::history::frame::{self, Frame, SHARED_SERIES};
use crate::history::{Limits, folder};

/// Output is removed file by file, so a series is spread over about this many files.
const FILES_PER_LIMIT: u64 = 16;
const MIN_FILE_BYTES: u64 = 4 << 10;
const MAX_FILE_BYTES: u64 = 4 << 20;

pub struct OutputWriter {
    folder: PathBuf,
    limits: Limits,
    shared: Series,
    /// How many bytes each task has printed.
    printed: HashMap<usize, u64>,
    /// The tasks that have printed more than is kept of their start.
    tails: HashMap<usize, Tail>,
    /// By how many bytes the files have grown.
    pub added: u64,
}

/// A sequence of files.
struct Series {
    id: usize,
    /// A file is full with this many bytes of output.
    file_bytes: u64,
    /// The number of each file, and how many bytes of output it has.
    files: VecDeque<(usize, u64)>,
    open: Option<File>,
    /// Whether the next frame starts a file, however short the last one is.
    is_interrupted: bool,
}

struct Tail {
    series: Series,
    waiting: VecDeque<Frame>,
    waiting_bytes: u64,
}

impl OutputWriter {
    pub fn new(folder: PathBuf, limits: Limits) -> Self {
        Self {
            folder,
            limits,
            shared: Series::new(SHARED_SERIES, limits.total),
            printed: HashMap::new(),
            tails: HashMap::new(),
            added: 0,
        }
    }

    pub fn printed(&self, task: usize) -> u64 {
        self.printed.get(&task).copied().unwrap_or(0)
    }

    /// Counts `length` bytes of a task's output, and returns which bytes of it they are.
    pub fn count(&mut self, task: usize, length: usize) -> std::ops::Range<u64> {
        let printed = self.printed.entry(task).or_default();
        *printed += length as u64;
        *printed - length as u64..*printed
    }

    pub fn write(&mut self, mut frame: Frame) -> io::Result<()> {
        let kept = self.limits.output;
        let start = frame.split_to(kept.saturating_sub(frame.range.start));
        self.added += self.shared.append(&self.folder, [start])?;
        if frame.bytes.is_empty() || frame.task == SHARED_SERIES {
            return Ok(());
        }
        let tail = self.tails.entry(frame.task).or_insert_with(|| {
            self.added += kept;
            let series = Series::new(frame.task, kept);
            Tail { series, waiting: VecDeque::new(), waiting_bytes: 0 }
        });
        tail.waiting_bytes += frame.bytes.len() as u64;
        tail.waiting.push_back(frame);
        while tail.waiting_bytes > kept
            && let Some(oldest) = tail.waiting.front_mut()
        {
            tail.waiting_bytes -= oldest.split_to(tail.waiting_bytes - kept).bytes.len() as u64;
            tail.series.is_interrupted = true;
            if oldest.bytes.is_empty() {
                tail.waiting.pop_front();
            }
        }
        Ok(())
    }

    /// Writes what waits in memory, of one task or of all.
    pub fn flush(&mut self, task: Option<usize>) -> io::Result<()> {
        let flush = |tail: &mut Tail| tail.flush(&self.folder, self.limits.output);
        match task {
            Some(task) => self.tails.get_mut(&task).map_or(Ok(()), flush),
            None => self.tails.values_mut().try_for_each(flush),
        }
    }

    /// Masks all output again, and replaces the files in which that changes anything.
    pub fn mask_again(&mut self, mask: &Mask) -> io::Result<()> {
        // Output that cannot be written needs no masking.
        let _ = self.flush(None);
        self.shared.open = None;
        let mut paths = Vec::new();
        for (series, numbers) in frame::list(&self.folder) {
            paths.extend(
                numbers.into_iter().map(|number| frame::path(&self.folder, series, number)),
            );
        }
        let frames = |path: &PathBuf| frame::open(path.clone()).filter_map(Frame::decode);
        let stream_of = |frame: &Frame| (frame.task, frame.stream == Stream::Stdout);
        // A secret may span frames, so text is held back until its stream's last frame.
        let ends: HashMap<_, _> = paths
            .iter()
            .flat_map(frames)
            .map(|frame| (stream_of(&frame), frame.range.end))
            .collect();
        let mut streams = HashMap::<_, mask::Stream>::new();
        for path in &paths {
            let mut contents = Vec::new();
            let mut has_changed = false;
            for frame in frames(path) {
                let is_last = ends.get(&stream_of(&frame)) == Some(&frame.range.end);
                let stream = streams.entry(stream_of(&frame)).or_default();
                let bytes: Bytes = stream.pass(mask, frame.bytes.clone(), is_last);
                has_changed |= bytes != frame.bytes;
                Frame { bytes, ..frame }.encode(&mut contents);
            }
            // A failed write may have left half a frame, which cannot be masked.
            if has_changed
                || fs::metadata(path).is_ok_and(|file| file.len() != contents.len() as u64)
            {
                folder::replace(path, &contents).or_else(|_| fs::remove_file(path))?;
            }
        }
        Ok(())
    }
}

impl Tail {
    fn flush(&mut self, folder: &Path, kept: u64) -> io::Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        self.waiting_bytes = 0;
        let Self { series, waiting, .. } = self;
        series.append(folder, std::mem::take(waiting))?;
        // Any number of tasks may have a series, so none keeps a descriptor.
        series.open = None;
        let mut stored: u64 = series.files.iter().map(|(_, bytes)| bytes).sum();
        while let Some((number, bytes)) =
            series.files.pop_front_if(|(_, bytes)| stored - *bytes >= kept)
        {
            stored -= bytes;
            let _ = fs::remove_file(frame::path(folder, series.id, number));
        }
        Ok(())
    }
}

impl Series {
    fn new(id: usize, limit: u64) -> Self {
        let file_bytes = (limit / FILES_PER_LIMIT).clamp(MIN_FILE_BYTES, MAX_FILE_BYTES);
        Self { id, file_bytes, files: VecDeque::new(), open: None, is_interrupted: true }
    }

    /// Returns how many bytes were written.
    fn append(
        &mut self,
        folder: &Path,
        frames: impl IntoIterator<Item = Frame>,
    ) -> io::Result<u64> {
        let mut buffer = Vec::new();
        let mut written = 0;
        for mut frame in frames {
            while !frame.bytes.is_empty() {
                let (number, bytes) = self.files.back().copied().unwrap_or_default();
                if std::mem::take(&mut self.is_interrupted) || bytes >= self.file_bytes {
                    written += self.write(folder, &mut buffer)?;
                    self.open = None;
                    self.files.push_back((number + 1, 0));
                } else if let Some((_, bytes)) = self.files.back_mut() {
                    let part = frame.split_to(self.file_bytes - *bytes);
                    *bytes += part.bytes.len() as u64;
                    part.encode(&mut buffer);
                }
            }
        }
        Ok(written + self.write(folder, &mut buffer)?)
    }

    /// Moves `buffer` to the end of the last file.
    fn write(&mut self, folder: &Path, buffer: &mut Vec<u8>) -> io::Result<u64> {
        let Some((number, _)) = self.files.back().filter(|_| !buffer.is_empty()) else {
            return Ok(0);
        };
        let path = frame::path(folder, self.id, *number);
        let open = || File::options().append(true).create(true).mode(0o600).open(&path);
        let file = match &mut self.open {
            Some(file) => file,
            closed => closed.insert(folder::creating(folder, open)?),
        };
        file.write_all(buffer)?;
        let written = buffer.len() as u64;
        buffer.clear();
        Ok(written)
    }
}
