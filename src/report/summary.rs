//! The lines that close a run.

use std::fmt::Write as _;
use std::time::Duration;

use anstyle::AnsiColor;

use super::Console;
use crate::diagnostic::escape_controls;
use crate::schedule::{Status, Summary};

/// In a longer run, only the steps that did not succeed get a row.
const MAX_ROWS: usize = 20;

pub fn render(summary: &Summary, console: &Console) -> String {
    let mut text = console.banner("Summary");
    let all = summary.records.len() <= MAX_ROWS;
    for record in summary.records.iter().filter(|record| all || record.status != Status::Ok) {
        let (word, color) = describe(record.status);
        let status = console.paint(color.on_default(), format_args!("{word:<7}"));
        let (took, number, label) =
            (duration(record.took), record.step.number, record.step.label());
        let _ = writeln!(text, "{status} {took:>8}  Step {number}: {}", escape_controls(&label));
    }
    let with =
        |word| summary.records.iter().filter(|record| describe(record.status).0 == word).count();
    let counts = ["ok", "failed", "stopped"].map(|word| (with(word), word));
    let counts = counts.into_iter().chain([(summary.planned - summary.records.len(), "not run")]);
    let counts: Vec<_> = counts
        .filter(|(count, _)| *count > 0)
        .map(|(count, word)| format!("{count} {word}"))
        .collect();
    let counts = if counts.is_empty() { "No steps".into() } else { counts.join(", ") };
    let _ = writeln!(text, "{counts} in {}", duration(summary.took));
    text
}

fn describe(status: Status) -> (&'static str, AnsiColor) {
    match status {
        Status::Ok => ("ok", AnsiColor::Green),
        Status::Failed(_) => ("failed", AnsiColor::Red),
        Status::Stopped => ("stopped", AnsiColor::Yellow),
    }
}

fn duration(took: Duration) -> String {
    match took.as_secs() {
        0 if took.as_millis() == 0 => "<1 ms".into(),
        0 => format!("{} ms", took.as_millis()),
        1..60 => format!("{:.1} s", took.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m {:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h {:02}m", seconds / 3600, seconds / 60 % 60),
    }
}
