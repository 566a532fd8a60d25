//! Renders the summary that is printed at the end of a run.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::time::Duration;

use anstyle::AnsiColor;
use indexmap::IndexSet;
use playbook_driver::schedule::{Status, Summary, TaskRecord};
use playbook_format::diagnostic::escape_controls;
use playbook_format::yaml::{Node, Type};

use super::{Console, table};

/// In a longer run, only the steps that went wrong get a row.
const MAX_ROWS: usize = 20;
const MAX_SWEEP_ROWS: usize = 100;
const MAX_REUSED_ROWS: usize = 8;
const MAX_RESULT_COLUMNS: usize = 6;

pub fn render(summary: &Summary, console: &Console) -> String {
    let mut text = console.banner("Summary");
    let mut steps: BTreeMap<usize, Vec<&TaskRecord>> = BTreeMap::new();
    summary
        .records
        .iter()
        .for_each(|record| steps.entry(record.task.step).or_default().push(record));
    let reused = summary.records.iter().filter(|record| record.status == Status::Reused).count();
    let has_worked = summary
        .records
        .iter()
        .any(|record| !matches!(record.status, Status::Reused | Status::Skipped));
    let is_short = steps.len() <= MAX_ROWS && (has_worked || reused <= MAX_REUSED_ROWS);
    for (number, mut records) in steps
        .into_iter()
        .filter(|(_, records)| is_short || records.iter().any(|record| went_wrong(record)))
    {
        records.sort_by_key(|record| record.task.id);
        let label = escape_controls(&records[0].task.label).into_owned();
        match records[..] {
            [record] if record.task.parameters.is_empty() => {
                let _ = writeln!(
                    text,
                    "{} {:>8}  Step {number}: {label}",
                    painted(record.status, console),
                    duration(record.took)
                );
            }
            _ => {
                let _ =
                    write!(text, "{:16}  Step {number}: {label}\n{}", "", sweep(&records, console));
            }
        }
    }
    let with =
        |word| summary.records.iter().filter(|record| status_word(record.status) == word).count();
    let counts = ["ok", "reused", "skipped", "failed", "stopped"]
        .map(|word| (with(word), word))
        .into_iter()
        .chain([(summary.not_run, "not run")]);
    let counts: Vec<_> = counts
        .filter(|(count, _)| *count > 0)
        .map(|(count, word)| format!("{count} {word}"))
        .collect();
    let counts = if counts.is_empty() { "No steps".into() } else { counts.join(", ") };
    let _ = writeln!(text, "{counts} in {}", duration(summary.took));
    text
}

fn went_wrong(record: &TaskRecord) -> bool {
    matches!(record.status, Status::Failed(_) | Status::Tolerated | Status::Stopped)
}

/// Renders a table of the parameters and results of a sweep's tasks.
fn sweep(all: &[&TaskRecord], console: &Console) -> String {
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
        .map(|record| format!("{} {:>8}", painted(record.status, console), duration(record.took)));
    let lines = [" ".repeat(16)].into_iter().chain(starts).zip(table::align(&rows, 30));
    let mut text: String = lines
        .filter(|_| !shown.is_empty())
        .flat_map(|(start, row)| [start, "    ".into(), row, "\n".into()])
        .collect();
    if shown.len() < all.len() {
        let _ = writeln!(
            text,
            "{:20}... and {} more: --report has them all",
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
    number
        .and_then(|number| format!("{number:.5e}").parse::<f64>().ok())
        .map_or_else(|| spelled.into(), |rounded| format!("{rounded:?}"))
}

fn painted(status: Status, console: &Console) -> String {
    let color = match status {
        Status::Ok | Status::Reused => AnsiColor::Green,
        Status::Failed(_) => AnsiColor::Red,
        Status::Stopped | Status::Tolerated => AnsiColor::Yellow,
        Status::Skipped | Status::Planned => AnsiColor::Blue,
    };
    console.paint(color.on_default(), format_args!("{:<7}", status_word(status)))
}

pub fn status_word(status: Status) -> &'static str {
    status.word()
}

pub fn duration(took: Duration) -> String {
    match took.as_secs() {
        0 if took.as_millis() == 0 => "<1 ms".into(),
        0 => format!("{} ms", took.as_millis()),
        1..60 => format!("{:.1} s", took.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m {:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h {:02}m", seconds / 3600, seconds / 60 % 60),
    }
}
