//! Reads the output files of a run, and merges their frames in the order in which they came.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;

use super::frame::{self, Frame};
use super::growing_file::GrowingFile;

pub struct OutputReader {
    folder: PathBuf,
    series: HashMap<usize, Series>,
    /// The next frame of each series that has one, by its `lines`, its `time` and the series.
    next: BTreeMap<(u64, u64, usize), Frame>,
}

#[derive(Default)]
struct Series {
    /// The file that is being read, with its number.
    file: Option<(usize, GrowingFile)>,
    /// The numbers of the files at the last `refresh`.
    numbers: BTreeSet<usize>,
    has_next: bool,
}

impl OutputReader {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, series: HashMap::new(), next: BTreeMap::new() }
    }

    /// Looks for output that has been written since the last call.
    pub fn refresh(&mut self) {
        for (id, numbers) in frame::list(&self.folder) {
            let series = self.series.entry(id).or_default();
            series.numbers = numbers;
            if !series.has_next {
                self.advance(id);
            }
        }
    }

    /// The next frame, if it came while the record had at most this many `lines`.
    pub fn take(&mut self, lines: u64) -> Option<Frame> {
        let entry = self.next.first_entry().filter(|entry| entry.get().lines <= lines)?;
        let ((.., id), frame) = entry.remove_entry();
        self.advance(id);
        Some(frame)
    }

    fn advance(&mut self, id: usize) {
        let series = self.series.entry(id).or_default();
        series.has_next = false;
        loop {
            if let Some((_, file)) = &mut series.file
                && let Some(frame) = file.find_map(Frame::decode)
            {
                series.has_next = true;
                self.next.insert((frame.lines, frame.time, id), frame);
                return;
            }
            // A later file was listed before this one was read to its end, so this one is complete.
            let first = series.file.as_ref().map_or(0, |(number, _)| number.saturating_add(1));
            let Some(number) = series.numbers.range(first..).next().copied() else { return };
            series.numbers.remove(&number);
            series.file = Some((number, frame::open(frame::path(&self.folder, id, number))));
        }
    }
}
