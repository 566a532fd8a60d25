//! Renders the summary that is printed at the end of a run.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write as _;
use std::time::Duration;

use anstyle::AnsiColor;
use nix::sys::signal::Signal;
use playbook_driver::schedule::{Status, StepInfo, Stop, Summary, TaskRecord};
use playbook_format::diagnostic::{count, escape_controls};

use super::failures::Failures;
use super::stages::{Stages, list_counts};
use super::{Console, sweep_table};

/// In a longer run, only the steps that went wrong or never ran get a row.
const MAX_ROWS: usize = 20;
pub const MAX_REUSED_ROWS: usize = 8;

/// A step in a group gets a table only if it has results, and at most this many tasks.
const MAX_GROUP_TABLE_ROWS: usize = 8;

/// The width of the columns with the status and the time.
const MARGIN: usize = 18;

pub fn render(
    summary: &Summary,
    stages: &Stages,
    failures: &Failures,
    console: &Console,
) -> String {
    let mut by_step: BTreeMap<usize, Vec<&TaskRecord>> = BTreeMap::new();
    for record in &summary.records {
        by_step.entry(record.task.step).or_default().push(record);
    }
    let with =
        |word| summary.records.iter().filter(|record| status_word(record.status) == word).count();
    let has_worked = with("reused") + with("skipped") < summary.records.len();
    let is_short = by_step.len() <= MAX_ROWS && (has_worked || with("reused") <= MAX_REUSED_ROWS);
    by_step.retain(|_, records| is_short || records.iter().any(|record| went_wrong(record)));
    let not_run = never_begun(stages.steps(), summary);
    by_step.extend(not_run.iter().take(MAX_ROWS).map(|step| (step.number, Vec::new())));
    for step in by_step.keys().filter_map(|number| stages.step(*number)).collect::<Vec<_>>() {
        for group in stages.groups_of(step) {
            by_step.entry(group.number).or_default();
        }
    }

    let mut text = String::new();
    for (number, mut records) in by_step {
        records.sort_by_key(|record| record.task.id);
        if let Some(step) = stages.step(number) {
            text += &step_rows(step, &records, stages, console);
        }
    }
    if not_run.len() > MAX_ROWS {
        let more = count(not_run.len() - MAX_ROWS, "more step");
        let _ = writeln!(text, "{}... and {more}", margin_of_not_run(stages, console));
    }
    text += &failures.render(console);
    let counts = ["ok", "reused", "pruned", "skipped", "failed", "stopped", "killed"]
        .map(|word| (with(word), word));
    let counts = list_counts(counts.into_iter().chain([(summary.not_run, "not run")]));
    let counts = if counts.is_empty() { "No steps" } else { &counts };
    let bound = if was_killed(summary) { "at least " } else { "" };
    let restored = match summary.records.iter().filter(|it| it.restored.is_some()).count() {
        0 => String::new(),
        restored => format!(" ({restored} restored from the cache)"),
    };
    let _ = writeln!(text, "{counts} in {bound}{}{restored}", duration(summary.took));
    text
}

fn step_rows(
    step: &StepInfo,
    records: &[&TaskRecord],
    stages: &Stages,
    console: &Console,
) -> String {
    let shared = records.first().map(|first| &first.task.label);
    let shared = shared.filter(|label| records.iter().all(|record| record.task.label == **label));
    let title = stages.title(
        step,
        &escape_controls(shared.or(step.foreseen_label.as_ref()).unwrap_or(&step.label)),
    );
    let indent = "  ".repeat(stages.groups_of(step).count());
    let expected = stages.expected(step);
    let missing = expected.saturating_sub(records.len());
    let has_table = records.len() <= MAX_GROUP_TABLE_ROWS
        && records.iter().any(|record| record.result.is_some());
    match (records, stages.tally(step)) {
        ([], _) if step.is_group && expected > 1 => {
            format!("{:MARGIN$}{title} ({expected} items)\n", "")
        }
        ([], _) if step.is_group => format!("{:MARGIN$}{title}\n", ""),
        ([], _) => format!("{}{title}\n", margin_of_not_run(stages, console)),
        ([record], _) if record.task.parameters.is_empty() => {
            let status = painted(record.status, console);
            let origin = if record.restored.is_some() { " (from the cache)" } else { "" };
            format!("{status} {:>8}  {title}{origin}\n", time_of(&[record]))
        }
        (_, Some(tally)) if step.group.is_some() && !has_table => {
            let status =
                records.iter().map(|record| record.status).max_by_key(|status| weight(*status));
            let status = painted(status.unwrap_or(Status::Ok), console);
            let took = time_of(records);
            let counts =
                list_counts(tally.counts().into_iter().chain([(missing, stages.unended_word())]));
            let mut text = format!("{status} {took:>8}  {title} ({counts})\n");
            if tally.failed > 0 {
                let _ = writeln!(
                    text,
                    "{:MARGIN$}{indent}  failed: {}",
                    "",
                    escape_controls(&tally.failed_items())
                );
            }
            text
        }
        _ => {
            let mut text = format!(
                "{:MARGIN$}{title}\n{}",
                "",
                sweep_table::render(records, &indent, console)
            );
            if missing > 0 && !step.is_group {
                let _ = writeln!(
                    text,
                    "{}{indent}  {}",
                    margin_of_not_run(stages, console),
                    count(missing, "more task")
                );
            }
            text
        }
    }
}

fn margin_of_not_run(stages: &Stages, console: &Console) -> String {
    console.paint(anstyle::Style::new().dimmed(), format_args!("{:MARGIN$}", stages.unended_word()))
}

/// The selected steps of which no task has begun. A group counts only through its steps.
pub fn never_begun<'a>(steps: &'a [StepInfo], summary: &Summary) -> Vec<&'a StepInfo> {
    let begun: HashSet<_> = summary.records.iter().map(|record| record.task.step).collect();
    steps
        .iter()
        .filter(|step| step.is_selected && !step.is_group && !begun.contains(&step.number))
        .collect()
}

pub fn went_wrong(record: &TaskRecord) -> bool {
    weight(record.status) > weight(Status::Ok)
}

/// Of the statuses of a step's tasks, the heaviest stands for the step.
fn weight(status: Status) -> u8 {
    match status {
        Status::Skipped | Status::Planned | Status::Pruned => 0,
        Status::Reused => 1,
        Status::Ok => 2,
        Status::Stopped | Status::Killed => 3,
        Status::Tolerated => 4,
        Status::Failed(_) => 5,
    }
}

pub fn painted(status: Status, console: &Console) -> String {
    let color = match status {
        Status::Ok | Status::Reused => AnsiColor::Green,
        Status::Failed(_) => AnsiColor::Red,
        Status::Stopped | Status::Killed | Status::Tolerated => AnsiColor::Yellow,
        Status::Skipped | Status::Planned | Status::Pruned => AnsiColor::Blue,
    };
    console.paint(color.on_default(), format_args!("{:<7}", status_word(status)))
}

pub fn status_word(status: Status) -> &'static str {
    status.word()
}

pub fn outcome_word(summary: &Summary) -> &'static str {
    match summary.outcome {
        Ok(()) => "ok",
        Err(_) if was_killed(summary) => "killed",
        Err(Stop::Signal(_)) => "stopped",
        Err(_) => "failed",
    }
}

/// Only a recorded run can have this outcome. Its times end with the last that it has recorded.
fn was_killed(summary: &Summary) -> bool {
    summary.outcome == Err(Stop::Signal(Signal::SIGKILL))
}

/// The time that `records` took together, which is unknown if one was killed.
pub fn time_of(records: &[&TaskRecord]) -> String {
    if records.iter().any(|record| record.status == Status::Killed) {
        return "?".into();
    }
    duration(records.iter().map(|record| record.took).sum())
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
