//! Counts the tasks of each step, so that a step with thousands of them takes one line.

use std::sync::Arc;

use playbook_driver::schedule::{EventKind, RunEvent, RunInfo, Status, StepInfo, TaskInfo};

const MAX_NAMED: usize = 10;

/// How far each step of a run has got. A damaged record may name steps that its plan lacks.
#[derive(Default)]
pub struct Stages {
    pub run: Option<Arc<RunInfo>>,
    /// By the step's index.
    tallies: Vec<Tally>,
    is_over: bool,
}

#[derive(Clone, Default)]
pub struct Tally {
    /// The size of the step's matrix, over all branches and items that have reached the step.
    items: Option<usize>,
    ok: usize,
    reused: usize,
    pub pruned: usize,
    skipped: usize,
    pub failed: usize,
    stopped: usize,
    killed: usize,
    first_failed: Vec<Arc<TaskInfo>>,
}

impl Stages {
    pub fn read(&mut self, event: &RunEvent) {
        match &event.kind {
            EventKind::RunStart(run) => {
                self.tallies = vec![Tally::default(); run.steps.len()];
                self.run = Some(Arc::clone(run));
            }
            EventKind::Items { step, count } => {
                if let Some(tally) = self.tallies.get_mut(step.wrapping_sub(1)) {
                    *tally.items.get_or_insert(0) += count;
                }
            }
            EventKind::TaskEnd(record) => {
                if let Some(tally) = self.tallies.get_mut(record.task.step.wrapping_sub(1)) {
                    tally.add(record.status, &record.task);
                }
            }
            EventKind::RunEnd(_) => self.is_over = true,
            _ => {}
        }
    }

    /// The word for the tasks that have not ended.
    pub fn unended_word(&self) -> &'static str {
        if self.is_over { "not run" } else { "pending" }
    }

    pub fn steps(&self) -> &[StepInfo] {
        self.run.as_ref().map_or(&[], |run| &run.steps)
    }

    pub fn step(&self, number: usize) -> Option<&StepInfo> {
        self.steps().get(number.wrapping_sub(1))
    }

    pub fn tally(&self, step: &StepInfo) -> Option<&Tally> {
        self.tallies.get(step.number.wrapping_sub(1))
    }

    /// The groups around `step`, innermost first.
    pub fn groups_of<'a>(&'a self, step: &'a StepInfo) -> impl Iterator<Item = &'a StepInfo> {
        let around = |step: &&StepInfo| self.step(step.group.filter(|group| *group < step.number)?);
        std::iter::successors(around(&step), around)
    }

    /// How many tasks, or for a group how many items, `step` is known to have so far.
    pub fn expected(&self, step: &StepInfo) -> usize {
        let mut with_groups = [step].into_iter().chain(self.groups_of(step));
        with_groups.find_map(|step| self.tally(step)?.items).unwrap_or(1)
    }

    /// `label` after the step's number, indented under the step's groups.
    pub fn title(&self, step: &StepInfo, label: &str) -> String {
        format!("{}Step {}: {label}", "  ".repeat(self.groups_of(step).count()), step.number)
    }
}

impl Tally {
    fn add(&mut self, status: Status, task: &Arc<TaskInfo>) {
        *match status {
            Status::Ok | Status::Planned => &mut self.ok,
            Status::Reused => &mut self.reused,
            Status::Pruned => &mut self.pruned,
            Status::Skipped => &mut self.skipped,
            Status::Failed(_) | Status::Tolerated => &mut self.failed,
            Status::Stopped => &mut self.stopped,
            Status::Killed => &mut self.killed,
        } += 1;
        if self.first_failed.len() < self.failed.min(MAX_NAMED) {
            self.first_failed.push(Arc::clone(task));
        }
    }

    pub fn ended(&self) -> usize {
        self.counts().iter().map(|(count, _)| count).sum()
    }

    pub fn counts(&self) -> [(usize, &'static str); 7] {
        [
            (self.ok, "ok"),
            (self.reused, "reused"),
            (self.pruned, "pruned"),
            (self.skipped, "skipped"),
            (self.failed, "failed"),
            (self.stopped, "stopped"),
            (self.killed, "killed"),
        ]
    }

    /// Names the first failed items, as in `n=3, n=7 and 5 more`.
    pub fn failed_items(&self) -> String {
        let names: Vec<_> = self.first_failed.iter().map(|task| task.suffix()).collect();
        let names = names.join(",").trim_start().to_owned();
        match self.failed - self.first_failed.len() {
            0 => names,
            more => format!("{names} and {more} more"),
        }
    }
}

/// Lists the counts that are not zero, as in `3 ok, 1 failed`.
pub fn list_counts<'a>(counts: impl IntoIterator<Item = (usize, &'a str)>) -> String {
    let counts = counts.into_iter().filter(|(count, _)| *count > 0);
    counts.map(|(count, word)| format!("{count} {word}")).collect::<Vec<_>>().join(", ")
}
