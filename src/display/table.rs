//! Aligns rows of text in columns.

use playbook_format::diagnostic::{escape_controls, shorten};

/// Returns each row as one line, with its cells aligned. All cells but the last are cut at
/// `widest`.
pub fn align(rows: &[Vec<String>], widest: usize) -> Vec<String> {
    let truncate = |row: &Vec<String>| {
        let cell = |(index, cell): (usize, &String)| {
            escape_controls(&shorten(cell, if index + 1 < row.len() { widest } else { 4 * widest }))
                .into_owned()
        };
        row.iter().enumerate().map(cell).collect::<Vec<_>>()
    };
    let rows: Vec<_> = rows.iter().map(truncate).collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        row.iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect()
}
