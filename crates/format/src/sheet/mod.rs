//! Reads a CSV or TSV sheet, as people type it or a spreadsheet saves it, into a list of mappings.

mod layout;
mod rows;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use playbook_protocol::{Failure, MAX_NODES};

use self::layout::Layout;
use self::rows::{MAX_ROW_BYTES, Row, Rows};
use crate::diagnostic::{Diagnostic, Source, Span, count, shorten};
use crate::lookalike::is_in_curly_quotes;
use crate::yaml::{self, Entry, Node};

/// How spreadsheets' own files begin, which hold no text.
const WORKBOOK_SIGNATURES: [&[u8]; 2] = [b"PK\x03\x04", b"\xD0\xCF\x11\xE0"];

const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

/// The named arguments of `table`.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct SheetOptions {
    /// The column whose cells label the rows.
    pub key: Option<String>,
    pub separator: Option<u8>,
    /// The line that names the columns, counted from 1.
    pub header: Option<usize>,
}

/// A column that the rows' mappings have.
struct Column {
    /// The column's position in a row.
    index: usize,
    name: Node,
}

/// Returns one mapping of texts for each row of the sheet. Errors call the sheet `name`.
pub fn parse(name: &Path, bytes: Vec<u8>, options: &SheetOptions) -> Result<Node, Diagnostic> {
    if WORKBOOK_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        let failure = Failure::invalid(format!("{} is a workbook, not text", name.display()));
        return Err(failure.hint("save the sheet as \"CSV UTF-8\"").into());
    }
    let source = yaml::decode(name, bytes)?;
    let Layout { separator, header } = Layout::detect(&source, options)?;
    let mut rows = Vec::new();
    let mut cells = 0;
    for mut row in Rows::below(&source, separator, header.line).filter(|row| row.width() > 0) {
        row.check(&header, &source)?;
        cells += header.width() + 1;
        if cells > MAX_NODES {
            let message = format!("the sheet is past the limit of {MAX_NODES} cells here");
            return Err(Diagnostic::error(&row.span(&source), message)
                .help("give the step the sheet's path, and let its code read the sheet"));
        }
        row.cut_to(header.cells.len());
        rows.push(row);
    }
    check_for_totals(&rows, &source)?;
    if header.width() == 1 || header.cells.first() == options.key.as_ref() {
        check_for_comments(&rows, &source)?;
    }
    let columns = columns(&header, &rows, options.key.as_deref(), &source)?;
    if let Some(key) = columns.iter().find(|column| column.name.span.is_key_column) {
        check_keys(&rows, key, &source)?;
    }
    let mapping = |row: &Row| {
        let span = row.span(&source);
        let entry = |column: &Column| Entry {
            key: column.name.clone(),
            value: Node::new_text(&span, &row.cells[column.index]),
        };
        Node::new_map(&span, columns.iter().map(entry))
    };
    Ok(Node::new_list(&header.span(&source), rows.iter().map(mapping)))
}

/// The named columns. An empty column needs no name, and nor does the first, in which pandas and R
/// write the rows' index.
fn columns(
    header: &Row,
    rows: &[Row],
    key: Option<&str>,
    source: &Arc<Source>,
) -> Result<Vec<Column>, Diagnostic> {
    let span = header.span(source);
    let mut positions = HashMap::new();
    let mut columns = Vec::new();
    for (index, name) in header.cells[..header.width()].iter().enumerate() {
        if name.is_empty() {
            match rows.iter().find(|row| !row.cells[index].is_empty()) {
                None => continue,
                Some(_) if index == 0 => {}
                Some(row) => {
                    return Err(Diagnostic::error(
                        &span,
                        format!("column {} has no name", index + 1),
                    )
                    .label("name it, or remove it")
                    .related(&row.span(source), "this row has a value in it"));
                }
            }
        }
        if let Some(first) = positions.insert(name, index) {
            let message =
                format!("columns {} and {} are both called `{name}`", first + 1, index + 1);
            return Err(Diagnostic::error(&span, message).label("rename one of them"));
        }
        let mut name_span = span.clone();
        name_span.is_key_column = key == Some(name);
        columns.push(Column { index, name: Node::new_text(&name_span, name) });
    }
    Ok(columns)
}

/// Fails if the last row sums up the others. Such a row is called "Total" or the like, and lacks a
/// cell that all the others have.
fn check_for_totals(rows: &[Row], source: &Arc<Source>) -> Result<(), Diagnostic> {
    let [others @ .., last] = rows else { return Ok(()) };
    let title = last.cells.iter().find(|cell| !cell.is_empty()).map(|cell| cell.to_lowercase());
    let is_filled =
        |index, row: &Row| row.cells.get(index).is_some_and(|cell: &String| !cell.is_empty());
    let is_gap = |index| !is_filled(index, last) && others.iter().all(|row| is_filled(index, row));
    if title.is_some_and(|title| TOTALS.contains(&title.trim_end_matches(':')))
        && !others.is_empty()
        && (0..last.cells.len()).any(is_gap)
    {
        return Err(Diagnostic::error(&last.span(source), "this row seems to sum up the others")
            .label("remove it, or move it up if it is an item like them"));
    }
    Ok(())
}

/// Fails if a row seems to be commented out. Call this only if the first column names the rows,
/// since free text may well start with `#`.
fn check_for_comments(rows: &[Row], source: &Arc<Source>) -> Result<(), Diagnostic> {
    match rows.iter().find(|row| row.starts_with_hash) {
        Some(row) if !rows.iter().all(|row| row.starts_with_hash) => Err(Diagnostic::error(
            &row.span(source),
            "this row seems to be a comment, and a sheet has none",
        )
        .label("remove the row, or put its first cell in quotes if it is an item")),
        _ => Ok(()),
    }
}

fn check_keys(rows: &[Row], key: &Column, source: &Arc<Source>) -> Result<(), Diagnostic> {
    let name = key.name.spelled();
    let mut seen = HashMap::new();
    for row in rows {
        let value = &row.cells[key.index];
        if value.is_empty() {
            return Err(Diagnostic::error(&row.span(source), format!("this row has no `{name}`"))
                .label("each row needs a key: fill it in, or remove the row"));
        } else if is_in_curly_quotes(value) {
            return Err(row.curly_quotes(source));
        } else if let Some(first) = seen.insert(value, row) {
            let message = format!("two rows have the {name} `{}`", shorten(value, 60));
            return Err(Diagnostic::error(&row.span(source), message)
                .label("each row needs a key of its own")
                .related(&first.span(source), "first used here"));
        }
    }
    Ok(())
}

impl Row {
    fn span(&self, source: &Arc<Source>) -> Span {
        Span::new(source, self.line, 0, Span::REST_OF_LINE)
    }

    fn check_quotes(&self, source: &Arc<Source>) -> Result<(), Diagnostic> {
        if self.is_too_long {
            let message = format!("this row is over the limit of {} MiB", MAX_ROW_BYTES >> 20);
            return Err(Diagnostic::error(&self.span(source), message)
                .label("close the quote that it leaves open, or move its data to another file"));
        } else if self.has_stray_quote {
            let message = "a quote in this row is never closed, or has text after it";
            return Err(Diagnostic::error(&self.span(source), message)
                .label("put the whole cell in quotes, and double each quote inside it"));
        }
        Ok(())
    }

    fn has_curly_quotes(&self) -> bool {
        self.cells.iter().any(|cell| is_in_curly_quotes(cell))
    }

    fn curly_quotes(&self, source: &Arc<Source>) -> Diagnostic {
        Diagnostic::error(&self.span(source), "a curly quote in this row is taken for text")
            .label("type straight quotes, or none")
    }

    /// Fails unless the row has one cell for each column of `header`.
    fn check(&self, header: &Self, source: &Arc<Source>) -> Result<(), Diagnostic> {
        self.check_quotes(source)?;
        if self.cells[0] == "```" {
            let error =
                Diagnostic::error(&self.span(source), "this is Markdown's fence, and no row");
            return Err(error.label("remove this line, and the one that opens the block"));
        }
        let columns = header.width();
        let is_rule =
            |cell: &String| cell.contains("---") && cell.trim_matches(['-', ':', ' ']).is_empty();
        let is_cut = |cell: &String| cell.starts_with('"') && !cell.ends_with('"');
        let (cells, fix) = if self.width() > columns && self.has_curly_quotes() {
            return Err(self.curly_quotes(source));
        } else if self.width() > columns && self.cells.iter().any(is_cut) {
            (self.width(), "remove the space between the separator and the opening quote")
        } else if self.width() > columns {
            (self.width(), "put a cell that holds the separator in quotes, or name the column")
        } else if self.cells.len() < columns {
            (self.cells.len(), "write a separator for each empty cell too, or remove the row")
        } else if self.cells[..columns] == header.cells[..columns] && columns > 1 {
            return Err(Diagnostic::error(&self.span(source), "this row repeats the header")
                .label("remove it"));
        } else if self.cells.iter().all(|cell| cell.is_empty() || is_rule(cell)) {
            return Err(Diagnostic::error(&self.span(source), "this row is a line of dashes")
                .label("remove it"));
        } else {
            return Ok(());
        };
        let message =
            format!("this row has {}, and the header has {columns}", count(cells, "cell"));
        Err(Diagnostic::error(&self.span(source), message)
            .label(fix)
            .related(&header.span(source), "the header")
            .help("if the header or the separator is another, give `table` `header=LINE` or `separator=';'`"))
    }
}
