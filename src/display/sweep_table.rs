//! The table of a sweep's tasks in the summary.

use std::fmt::Write as _;

use indexmap::IndexSet;
use playbook_driver::schedule::{Status, TaskRecord};
use playbook_format::yaml::{Node, Type};

use super::summary::{MAX_REUSED_ROWS, painted, time_of, went_wrong};
use super::{Console, table};

const MAX_SWEEP_ROWS: usize = 100;
const MAX_RESULT_COLUMNS: usize = 6;

/// Renders a table of the parameters and results of a sweep's tasks.
pub fn render(all: &[&TaskRecord], indent: &str, console: &Console) -> String {
    // A reused task has a row only to be compared with the tasks that have run.
    let any_ran = all.iter().any(|record| record.status != Status::Reused);
    let deserves_row = |record: &TaskRecord| {
        record.status != Status::Reused
            || all.len() <= MAX_REUSED_ROWS
            || any_ran && record.result.is_some()
    };
    let row_count = all.iter().filter(|record| deserves_row(record)).count();
    let shown: Vec<_> = all
        .iter()
        .filter(|record| row_count <= MAX_SWEEP_ROWS && deserves_row(record) || went_wrong(record))
        .take(MAX_SWEEP_ROWS)
        .collect();
    let parameters: IndexSet<_> = shown
        .iter()
        .flat_map(|record| &record.task.parameters)
        .map(playbook_format::yaml::Entry::name)
        .collect();
    let results = shown.iter().filter_map(|record| record.result.as_ref());
    let keys = results.flat_map(|result| {
        if result.is_map() {
            result.entries().iter().map(|entry| Some(entry.name())).collect()
        } else {
            vec![None]
        }
    });
    let keys: Vec<_> = keys.collect::<IndexSet<_>>().into_iter().take(MAX_RESULT_COLUMNS).collect();

    let mut rows = vec![
        parameters
            .iter()
            .copied()
            .chain(keys.iter().map(|key| key.unwrap_or("result")))
            .map(String::from)
            .collect::<Vec<_>>(),
    ];
    for record in &shown {
        let given = parameters.iter().map(|name| {
            record
                .task
                .parameters
                .iter()
                .rfind(|entry| entry.name() == *name)
                .map(|entry| entry.value.spelled().into())
        });
        let result = record.result.as_ref();
        let got = keys.iter().map(|key| {
            key.map_or(result.filter(|result| !result.is_map()), |key| result?.child(key)).map(cell)
        });
        rows.push(given.chain(got).map(Option::unwrap_or_default).collect());
    }
    let starts = shown
        .iter()
        .map(|record| format!("{} {:>8}", painted(record.status, console), time_of(&[**record])));
    let lines = [" ".repeat(16)].into_iter().chain(starts).zip(table::align(&rows, 30));
    let mut text: String = lines
        .filter(|_| !shown.is_empty())
        .flat_map(|(start, row)| [start, format!("    {indent}"), row, "\n".into()])
        .collect();
    if shown.len() < all.len() {
        let _ = writeln!(
            text,
            "{:20}{indent}... and {} more: --report has them all",
            "",
            all.len() - shown.len()
        );
    }
    text
}

/// Formats a result for a table. A float is rounded to six significant digits.
fn cell(value: &Node) -> String {
    let spelled = value.spelled();
    let number = spelled.parse::<f64>().ok().filter(|_| value.scalar_type() == Some(Type::Float));
    number.map_or_else(|| spelled.into(), rounded)
}

/// Formats a float with six significant digits.
pub fn rounded(number: f64) -> String {
    format!("{:?}", format!("{number:.5e}").parse().unwrap_or(number))
}
