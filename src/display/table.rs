//! Aligns rows of text in columns.

use std::borrow::Cow;
use std::iter::repeat_n;

use playbook_format::diagnostic::{escape_controls, shorten};

/// Returns each row as one line, with its cells aligned. All cells but the last are cut at
/// `widest`.
pub fn align(rows: &[Vec<String>], widest: usize) -> Vec<String> {
    let mut widths = vec![0; rows.first().map_or(0, Vec::len)];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(shown(row, widest)) {
            *width = cell.chars().count().max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let mut line = String::new();
        for (width, cell) in widths.iter().zip(shown(row, widest)) {
            line += &cell;
            line.extend(repeat_n(' ', width - cell.chars().count() + 2));
        }
        line.truncate(line.trim_end().len());
        line
    };
    rows.iter().map(line).collect()
}

fn shown(row: &[String], widest: usize) -> impl Iterator<Item = Cow<'_, str>> {
    row.iter().enumerate().map(move |(index, cell)| {
        match shorten(cell, if index + 1 < row.len() { widest } else { 4 * widest }) {
            Cow::Borrowed(whole) => escape_controls(whole),
            Cow::Owned(cut) => Cow::Owned(escape_controls(&cut).into_owned()),
        }
    })
}
