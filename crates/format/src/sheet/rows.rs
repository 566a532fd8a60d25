//! Splits a sheet's text into rows of cells, each with its line.

use std::io::{Read, Take};

use csv::{Reader, ReaderBuilder, StringRecord};

use crate::diagnostic::Source;
use crate::lookalike::is_blank;

/// An empty cell takes 32 times its byte in memory, so a longer row is not split into cells.
pub const MAX_ROW_BYTES: usize = 4 << 20;

/// One record of a sheet.
#[derive(Clone, Default)]
pub struct Row {
    /// The line on which the row starts, counted from 1.
    pub line: usize,
    /// The cells, without the spaces around them unless those are inside quotes.
    pub cells: Vec<String>,
    /// Whether a quote is left open or has text after it. The `csv` crate accepts both, and then
    /// merges rows or drops the quotes.
    pub has_stray_quote: bool,
    /// Whether the row starts with a `#` that is not in quotes, as a comment does.
    pub starts_with_hash: bool,
    /// Whether the row is past `MAX_ROW_BYTES`. Such a row is the last, and its one cell is a
    /// placeholder.
    pub is_too_long: bool,
}

impl Row {
    /// The number of cells up to the last one that is not empty.
    pub fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    /// Frees the empty cells past the first `columns`, with which a spreadsheet pads its rows.
    pub fn cut_to(&mut self, columns: usize) {
        self.cells.truncate(columns);
        self.cells.shrink_to_fit();
    }

    /// The number of cells that are not empty.
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}

/// An iterator over the rows of a sheet. It leaves out empty lines.
pub struct Rows<'a> {
    text: &'a str,
    reader: Reader<Take<&'a [u8]>>,
    record: StringRecord,
    separator: char,
    /// The offset in `text` at which the last row has ended.
    offset: usize,
    /// The number of the line at `offset`.
    line: usize,
}

impl<'a> Rows<'a> {
    /// The rows from the line `first` on.
    pub fn from_line(source: &'a Source, separator: u8, first: usize) -> Self {
        let skipped: usize = source.text.split_inclusive('\n').take(first - 1).map(str::len).sum();
        let text = &source.text[skipped..];
        let reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(separator)
            .from_reader(text.as_bytes().take(0));
        let record = StringRecord::new();
        Self { text, reader, record, separator: separator.into(), offset: 0, line: first }
    }

    /// The rows after the one that starts on the line `header`.
    pub fn below(source: &'a Source, separator: u8, header: usize) -> impl Iterator<Item = Row> {
        Self::from_line(source, separator, header).skip(1)
    }
}

impl Iterator for Rows<'_> {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        if self.text.is_empty() {
            return None;
        }
        self.reader.get_mut().set_limit(MAX_ROW_BYTES as u64 + 1);
        let outcome = self.reader.read_record(&mut self.record);
        let end = usize::try_from(self.reader.position().byte()).ok()?;
        if end - self.offset > MAX_ROW_BYTES {
            self.text = "";
            let cells = vec!["…".into()];
            return Some(Row { line: self.line, cells, is_too_long: true, ..Row::default() });
        }
        // A flexible reader of valid UTF-8 in memory has no errors.
        outcome.ok().filter(|has_read| *has_read)?;
        let consumed = &self.text[self.offset..end];
        let mut written = Some(consumed.trim_start_matches('\n'));
        let line = self.line + consumed.len() - written?.len();
        self.offset = end;
        self.line += consumed.matches('\n').count();
        let starts_with_hash = written?.trim_start_matches(' ').starts_with('#');
        let mut cells = Vec::with_capacity(self.record.len());
        for field in &self.record {
            let parts = written.and_then(|written| split_cell(written, field));
            written =
                parts.as_ref().map(|(_, rest)| rest.strip_prefix(self.separator).unwrap_or(rest));
            cells.push(parts.map_or_else(|| field.trim().into(), |(cell, _)| cell));
        }
        Some(Row {
            line,
            cells,
            has_stray_quote: written.is_none(),
            starts_with_hash,
            is_too_long: false,
        })
    }
}

/// Returns the cell that the reader has read as `field` from the start of `written`, and the text
/// after that cell. Returns `None` if the cell has a stray quote.
fn split_cell<'w>(written: &'w str, field: &str) -> Option<(String, &'w str)> {
    if !written.starts_with('"') {
        // The reader keeps the quotes of a cell that has a space before them, as in `a, "b"`.
        let cell = field.trim_matches(is_blank);
        let unquoted = cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"'));
        let cell = unquoted.map_or_else(|| cell.into(), |inner| inner.replace("\"\"", "\""));
        return Some((cell, written.get(field.len()..)?));
    }
    [field, field.trim_end()].into_iter().find_map(|cell| {
        let quoted = format!("\"{}\"{}", cell.replace('"', "\"\""), &field[cell.len()..]);
        Some((cell.into(), written.strip_prefix(&quoted)?))
    })
}
