//! The rows at the foot of the terminal: how far the groups and sweeps have got, and the tasks that
//! are running.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use playbook_driver::schedule::{StepInfo, TaskInfo};
use playbook_format::diagnostic::count;

use super::metrics::LatestMetrics;
use super::stages::{Stages, list_counts};
use super::summary::duration;

const MAX_TASK_ROWS: usize = 8;
const MAX_STAGE_ROWS: usize = 12;

pub struct RunningTask {
    pub task: Arc<TaskInfo>,
    pub since: SystemTime,
    /// Once a task has run beside another, its lines keep their prefix until it ends.
    pub is_prefixed: bool,
    pub situation: Option<String>,
    pub metrics: LatestMetrics,
}

/// Returns at most `height` rows, since a row that has scrolled away cannot be erased.
pub fn rows(
    running: &BTreeMap<usize, RunningTask>,
    stages: &Stages,
    ended: usize,
    height: usize,
) -> Vec<String> {
    if running.is_empty() || running.values().any(|running| running.task.is_interactive) {
        return Vec::new();
    }
    let room = height.saturating_sub(1);
    let mut rows = stage_rows(running, stages, MAX_STAGE_ROWS.min(room / 3 * 2));
    rows.extend(running.values().take(MAX_TASK_ROWS.min(room - rows.len())).map(task_row));
    rows.push(format!("{} running, {ended} done", count(running.len(), "step")));
    rows
}

fn task_row(RunningTask { task, since, situation, metrics, .. }: &RunningTask) -> String {
    let situation = situation.as_ref().map(|text| format!("  ({text})")).unwrap_or_default();
    let seconds = since.elapsed().unwrap_or_default().as_secs().max(1);
    format!(
        "{:>8}  Step {}: {}{}{metrics}{situation}",
        duration(Duration::from_secs(seconds)),
        task.step,
        task.label,
        task.suffix()
    )
}

/// A row for each step with several tasks, in the sweeps and outermost groups that are at work.
fn stage_rows(
    running: &BTreeMap<usize, RunningTask>,
    stages: &Stages,
    limit: usize,
) -> Vec<String> {
    let mut busy: BTreeMap<usize, usize> = BTreeMap::new();
    for running in running.values() {
        *busy.entry(running.task.step).or_default() += 1;
    }
    let outermost = |step: &StepInfo| stages.groups_of(step).last().unwrap_or(step).number;
    let roots: BTreeSet<_> =
        busy.keys().filter_map(|step| stages.step(*step)).map(outermost).collect();
    let with_inner = |root: &usize| {
        let from_root = stages.steps().iter().skip(root.saturating_sub(1));
        let root = *root;
        from_root.take_while(move |step| step.number == root || step.group.is_some())
    };
    let mut shown: Vec<_> = roots
        .iter()
        .flat_map(with_inner)
        .filter(|step| step.is_selected && stages.expected(step) > 1)
        .collect();
    if shown.len() > limit {
        let has_failed = |step| stages.tally(step).is_some_and(|tally| tally.failed > 0);
        shown.retain(|step| {
            step.group.is_none() || busy.contains_key(&step.number) || has_failed(step)
        });
        shown.truncate(limit);
    }
    let titles: Vec<_> = shown.iter().map(|step| stages.title(step, &step.label)).collect();
    let width = titles.iter().map(|title| title.chars().count()).max().unwrap_or(0).min(40);
    let row = |(step, title): (&&StepInfo, &String)| {
        let expected = stages.expected(step);
        let Some(tally) = stages.tally(step).filter(|_| !step.is_group) else {
            return format!("{title:width$}  {}", count(expected, "item"));
        };
        let total = expected.max(tally.ended()).to_string();
        let running = busy.get(&step.number).copied().unwrap_or(0);
        let others =
            list_counts([(running, "running"), (tally.pruned, "pruned"), (tally.failed, "failed")]);
        let comma = if others.is_empty() { "" } else { ", " };
        let colon = if tally.failed == 0 { "" } else { ": " };
        let done = format!("{:>1$} of {total} done", tally.ended(), total.len());
        format!("{title:width$}  {done}{comma}{others}{colon}{}", tally.failed_items())
    };
    shown.iter().zip(&titles).map(row).collect()
}
