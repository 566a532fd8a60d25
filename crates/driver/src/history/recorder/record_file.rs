//! Appends lines to a record. Nothing is synced to the disk, which would cost as much as a step.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::SystemTime;

use playbook_format::mask::Mask;
use playbook_system::lock;

use crate::history::growing_file::GrowingFile;
use crate::history::line::{HEADER, Line, VERSION};
use crate::history::{End, History, Start, folder};
use crate::store::format;

/// The file of a record, which is locked for as long as this value lives.
pub struct RecordFile {
    path: PathBuf,
    file: File,
    mask: Mask,
    pub length: u64,
    /// The length of the header and the start, without which the record cannot be read.
    start_length: u64,
    /// How many lines there are, with the header and those in `buffer`.
    pub lines: u64,
    buffer: String,
}

impl RecordFile {
    /// The record has its start and its lock by the time that it appears.
    pub fn create(history: &History, mut start: Start, mask: &Mask) -> io::Result<Self> {
        let path = history.records().join(&start.id);
        let mut draft = folder::draft_of(&path)?;
        start.is_unlocked = lock::hold_open(draft.as_file()).is_err();
        let mut line = Line::Start(start);
        line.mask(mask);
        let text = format!("{HEADER}{VERSION}\n{}", format::line(&line));
        draft.write_all(text.as_bytes())?;
        let length = text.len() as u64;
        Ok(Self {
            file: folder::put_in_place(draft, &path)?,
            path,
            mask: mask.clone(),
            length,
            start_length: length,
            lines: 2,
            buffer: String::new(),
        })
    }

    /// Adds a line, which the next `flush` writes.
    pub fn push(&mut self, mut line: Line) {
        if self.mask.is_active() {
            line.mask(&self.mask);
        }
        self.buffer += &format::line(&line);
        self.lines += 1;
    }

    /// If this fails, as on a full disk, the lines since the last call are lost.
    pub fn flush(&mut self) -> io::Result<()> {
        let text = std::mem::take(&mut self.buffer);
        let written = self.file.write_all_at(text.as_bytes(), self.length);
        if written.is_ok() {
            self.length += text.len() as u64;
        } else {
            // Half a line would look like damage once another follows it.
            let _ = self.file.set_len(self.length);
            self.lines -= text.lines().count() as u64;
        }
        written
    }

    /// Writes the last line. On a full disk, the line takes the place of those before it, since the
    /// run would otherwise count as killed.
    pub fn finish(&mut self, end: End) -> io::Result<()> {
        let flushed = self.flush();
        let line = format::line(&Line::End(end));
        self.buffer.clone_from(&line);
        self.flush().and(flushed).inspect_err(|_| {
            let text = format!("\n{line}");
            let offset = self.length.saturating_sub(text.len() as u64).max(self.start_length);
            let _ = self.file.write_all_at(text.as_bytes(), offset);
        })
    }

    /// Shows that the run is alive to the readers that cannot see its lock.
    pub fn touch(&self) {
        let _ = self.file.set_modified(SystemTime::now());
    }

    /// Masks every line again, and replaces the file if that has changed any. `mask_piece` does so
    /// for a line that holds or names a piece.
    pub fn mask_again(
        &mut self,
        mut mask_piece: impl FnMut(&mut Line) -> io::Result<()>,
    ) -> io::Result<()> {
        // Lines that cannot be written need no masking.
        let _ = self.flush();
        let mut masked = |text: &[u8]| -> io::Result<Option<String>> {
            let Some(mut line) = format::parse::<Line>(text) else { return Ok(None) };
            line.mask(&self.mask);
            mask_piece(&mut line)?;
            Ok(Some(format::line(&line)).filter(|new| new.as_bytes() != text))
        };
        let mut changes = Vec::new();
        for (number, text) in GrowingFile::of_lines(self.path.clone()).enumerate() {
            changes.extend(masked(&text)?.map(|new| (number, new)));
        }
        if changes.is_empty() {
            return Ok(());
        }
        let draft = folder::draft_of(&self.path)?;
        let _ = lock::hold_open(draft.as_file());
        let mut changes = changes.into_iter().peekable();
        let mut writer = BufWriter::new(draft.as_file());
        self.length = 0;
        for (number, old) in GrowingFile::of_lines(self.path.clone()).enumerate() {
            let new = changes.next_if(|(changed, _)| *changed == number);
            let text = new.as_ref().map_or(&old[..], |(_, new)| new.as_bytes());
            writer.write_all(text)?;
            self.length += text.len() as u64;
            if number == 1 {
                self.start_length = self.length;
            }
        }
        writer.into_inner()?;
        self.file = folder::put_in_place(draft, &self.path)?;
        Ok(())
    }
}
