//! Finds a sheet's separator and its header, which may have a title above it.

use std::sync::Arc;

use super::SheetOptions;
use super::rows::{Row, Rows};
use crate::diagnostic::{Diagnostic, Source, Span, did_you_mean, one_of};

/// The separators that are tried. A tab is hardly ever part of a cell, so it wins a tie.
const SEPARATORS: [u8; 4] = [b'\t', b',', b';', b'|'];

/// How many rows decide the layout.
const SAMPLE_ROWS: usize = 200;
/// No more rows are sampled once there are this many cells.
const SAMPLE_CELLS: usize = 1_000_000;

pub struct Layout {
    pub separator: u8,
    pub header: Row,
}

/// The first rows of a sheet, as one separator splits them.
struct Reading {
    separator: u8,
    /// The rows that are not blank.
    rows: Vec<Row>,
    /// The index of the header in `rows`.
    header: usize,
    /// Whether the header has the column `key`, if there is a `key`.
    has_key: bool,
}

impl Layout {
    pub fn detect(source: &Arc<Source>, options: &SheetOptions) -> Result<Self, Diagnostic> {
        let declared = declared_separator(source.line(1));
        let first_line = options.header.unwrap_or(if declared.is_some() { 2 } else { 1 });
        let is_tsv = source.name.to_lowercase().ends_with(".tsv");
        let read = |separator| Reading::new(source, separator, first_line, options);
        let reading = match options.separator.or(declared) {
            Some(separator) => read(separator),
            None => match choose(SEPARATORS.into_iter().filter_map(read).collect(), source)? {
                Some(reading) => Some(reading),
                None => read(if is_tsv { b'\t' } else { b',' }),
            },
        };
        let Some(reading) = reading else {
            let message = options.header.map_or("this sheet is empty".into(), |line| {
                format!("this sheet has no header on line {line}")
            });
            return Err(Diagnostic::error(&Span::new(source, 1, 0, 0), message)
                .help("a sheet has a row that names its columns, and then a row for each item"));
        };
        reading.header().check_quotes(source)?;
        if reading.header().has_curly_quotes() {
            return Err(reading.header().curly_quotes(source));
        }
        match &options.key {
            Some(key) if !reading.has_key => return Err(reading.no_such_column(key, source)),
            None if options.header.is_none() => reading.check_title(source)?,
            _ => {}
        }
        let mut header = reading.header().clone();
        header.cut_to(header.width());
        Ok(Self { separator: reading.separator, header })
    }
}

/// The separator that a first line such as `sep=;` names for Excel. Excel pads that line with
/// separators when it saves the sheet again.
fn declared_separator(line: &str) -> Option<u8> {
    match line.trim_start_matches('"').as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, rest @ ..] => Some(*separator)
            .filter(|_| rest.iter().all(|byte| byte == separator || b"\" ".contains(byte)))
            .filter(u8::is_ascii),
        _ => None,
    }
}

/// Picks the reading whose rows agree best on their number of cells. Returns `None` for a sheet of
/// one column.
fn choose(mut readings: Vec<Reading>, source: &Arc<Source>) -> Result<Option<Reading>, Diagnostic> {
    if readings.iter().any(|reading| reading.has_key) {
        readings.retain(|reading| reading.has_key);
    }
    readings.retain(|reading| reading.header().cells.len() > 1);
    let rank = |reading: &Reading| (reading.agreement(), reading.is_regular(source));
    let Some(best) = readings.iter().map(rank).max() else { return Ok(None) };
    readings.retain(|reading| rank(reading) == best);
    let (_, is_regular) = best;
    match &readings[..] {
        [first, second, ..] if is_regular && first.separator != b'\t' => {
            let [one, other] = [first, second].map(|reading| char::from(reading.separator));
            let message =
                format!("the cells of this sheet may be separated by `{one}` or `{other}`");
            Err(Diagnostic::error(&first.header().span(source), message)
                .help(format!("give `table` `separator='{one}'` or `separator='{other}'`")))
        }
        _ => Ok(readings.into_iter().next()),
    }
}

impl Reading {
    /// Returns `None` if there is no row that could be the header.
    fn new(
        source: &Source,
        separator: u8,
        first_line: usize,
        options: &SheetOptions,
    ) -> Option<Self> {
        let rows = Rows::from_line(source, separator, first_line);
        let mut cells = 0;
        let has_room = |row: &Row| {
            let before = cells;
            cells += row.cells.len();
            before < SAMPLE_CELLS
        };
        let rows = rows.filter(|row| row.width() > 0).take(SAMPLE_ROWS);
        let rows: Vec<_> = rows.take_while(has_room).collect();
        let first = rows.first()?;
        let candidates = match options.header {
            Some(line) if first.line != line => return None,
            Some(_) => &rows[..1],
            None => &rows,
        };
        // A title fills one cell, even where the spreadsheet has padded its row.
        let is_wide = |row: &Row| row.filled() > 1;
        let has_key = |row: &Row| options.key.as_ref().is_some_and(|key| row.cells.contains(key));
        let find = |test: &dyn Fn(&Row) -> bool| candidates.iter().position(test);
        let with_key = find(&|row| has_key(row) && is_wide(row)).or_else(|| find(&has_key));
        let header = with_key.or_else(|| find(&is_wide)).unwrap_or(0);
        Some(Self { separator, header, has_key: with_key.is_some(), rows })
    }

    fn header(&self) -> &Row {
        &self.rows[self.header]
    }

    fn data(&self) -> &[Row] {
        &self.rows[self.header + 1..]
    }

    /// How many rows are split into as many cells as the row above them.
    fn agreement(&self) -> usize {
        let agrees =
            |pair: &&[Row]| pair[0].cells.len() > 1 && pair[0].cells.len() == pair[1].cells.len();
        self.rows.windows(2).filter(agrees).count()
    }

    fn is_regular(&self, source: &Arc<Source>) -> bool {
        self.data().iter().all(|row| row.check(self.header(), source).is_ok())
    }

    fn no_such_column(&self, key: &str, source: &Arc<Source>) -> Diagnostic {
        let cells = self.header().cells.iter().map(String::as_str);
        let names = || cells.clone().filter(|name| !name.is_empty());
        let fix = did_you_mean(key, names())
            .unwrap_or_else(|| format!("as the `key`, use {}", one_of(names().take(20))));
        Diagnostic::error(&self.header().span(source), format!("there is no column `{key}`"))
            .label(fix)
    }

    /// Without a `key`, only its shape tells a title from a header. Fails where the shape leaves a
    /// doubt, since a wrong guess would drop rows.
    fn check_title(&self, source: &Arc<Source>) -> Result<(), Diagnostic> {
        let header = self.header();
        let looks_like_data = self.data().is_empty()
            || header.cells.iter().any(|cell| cell.parse::<f32>().is_ok_and(f32::is_finite));
        // A spreadsheet pads a title's row, so a row of one cell may head a single column.
        let has_bare_title = self.rows[..self.header].iter().any(|row| row.cells.len() == 1);
        let is_comment = |row: &Row| row.filled() == 1 && row.cells[0].starts_with('#');
        let below_comments = self.data().iter().find(|row| !is_comment(row));
        let other = match self.data() {
            _ if has_bare_title && looks_like_data => &self.rows[0],
            [next, _, ..] if header.filled() == 1 && next.line > header.line + 1 => next,
            _ => match below_comments {
                Some(row) if is_comment(header) => row,
                _ => return Ok(()),
            },
        };
        let [first, second] =
            if other.line < header.line { [other, header] } else { [header, other] };
        Err(Diagnostic::error(&first.span(source), "this row may be the header, or a title")
            .related(&second.span(source), "or this row may be the header")
            .help(format!(
                "give `table` a `key`, or `header={}` or `header={}`",
                first.line, second.line
            )))
    }
}
