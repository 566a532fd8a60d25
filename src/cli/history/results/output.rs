//! Writes a table of results as aligned text, as CSV or as lines of JSON.

use std::borrow::Cow;
use std::io;

use playbook_format::expression::Number;

use super::cell::text_in;
use super::table::Table;
use crate::display::{align, rounded};

const WIDEST_CELL: usize = 40;

/// The characters with which a spreadsheet starts a formula. Some also take the full-width forms.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    /// Aligned columns, with rounded numbers
    Table,
    /// Comma-separated values, with a header
    Csv,
    /// One object a line
    Json,
}

impl Format {
    pub fn write(self, table: &Table) -> io::Result<String> {
        match self {
            Self::Table => Ok(aligned(table)),
            Self::Csv => csv(table),
            Self::Json => json(table),
        }
    }
}

fn aligned(table: &Table) -> String {
    let shown = |cell: Option<&str>| {
        let cell = cell.unwrap_or_default();
        let float = cell.parse().ok().filter(|_| cell.contains(['.', 'e']));
        text_in(cell).map_or_else(|| float.map_or_else(|| cell.into(), rounded), Cow::into_owned)
    };
    let mut rows = vec![table.columns.clone()];
    rows.extend(table.full_rows().map(|row| row.map(shown).collect()));
    // The id of a run starts with its time, so the column `started` would only take up room.
    for row in &mut rows {
        row.remove(1);
    }
    align(&rows, WIDEST_CELL).join("\n") + "\n"
}

fn csv(table: &Table) -> io::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(table.columns.iter().map(|name| as_text(name.into()).into_owned()))?;
    for row in table.full_rows() {
        for cell in row {
            let cell = cell.filter(|cell| *cell != "null").unwrap_or_default();
            writer.write_field(&*text_in(cell).map_or(cell.into(), as_text))?;
        }
        writer.write_record(None::<&str>)?;
    }
    let bytes = writer.into_inner().map_err(csv::IntoInnerError::into_error)?;
    String::from_utf8(bytes).map_err(io::Error::other)
}

/// Puts an apostrophe before a text that a spreadsheet would evaluate. A shell step can return a
/// number only as text, so a text that spells a finite number stays as it is. A spreadsheet has no
/// infinity and no NaN, and takes `-inf` for a formula.
fn as_text(text: Cow<str>) -> Cow<str> {
    let is_number = || Number::parse(&text).is_some_and(|number| number.float().is_finite());
    let is_formula = text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(FORMULA_STARTS) && !is_number();
    if is_formula { format!("'{text}").into() } else { text }
}

fn json(table: &Table) -> io::Result<String> {
    let keys = table.columns.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
    let mut text = String::new();
    for row in table.full_rows() {
        let mut separator = "{";
        for (key, cell) in keys.iter().zip(row) {
            text.extend([separator, key, ":", cell.unwrap_or("null")]);
            separator = ",";
        }
        text += "}\n";
    }
    Ok(text)
}
