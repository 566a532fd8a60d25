//! Keeps successes from being reused where their keys are equal, and yet their work no longer stands.

use std::{fs, io};

use playbook_format::spec::StepOptions;

use super::inputs::Inputs;
use crate::plan::{Role, Step};
use crate::reuse::describe_files;
use crate::schedule::Schedule;
use crate::schedule::branch::Branch;
use crate::schedule::perform::Task;
use crate::store::{FileStat, Success};

/// Files get their times from a clock that may be this many nanoseconds behind ours.
const CLOCK_TICK: u64 = 10_000_000;

impl Schedule<'_> {
    /// Call this before the first step of a run with `--force`, which may die half-way.
    pub(in crate::schedule) async fn take_back_forced(&self, root: &Branch) {
        let (mut steps, mut tasks) = (Vec::new(), Vec::new());
        let mut has_state = false;
        for step in self.plan.steps.iter().filter(|step| step.role == Role::Runs) {
            has_state |= step.sets_state();
            // A narrowed sweep runs only some of its tasks, and the others keep their successes.
            let is_foreseeable =
                self.plan.narrows(step) && !has_state && self.plan.results_used_by(step).is_empty();
            match if is_foreseeable { self.foreseen_grid(root, step).await } else { None } {
                Some(grid) => tasks
                    .extend((0..grid.len()).map(|index| Task::new(root, step, &grid, index).key())),
                None => steps.push(step.key.clone()),
            }
        }
        // If this cannot be recorded, then neither can the first attempt, which says so.
        let _ = self.journal.borrow_mut().take_back(steps, tasks);
    }

    /// Call this before a task of `step` starts. When only some steps run, the others cannot see that
    /// one without declared outputs has done its work anew.
    pub(in crate::schedule) fn take_back_dependents(
        &self,
        step: &Step,
        details: &StepOptions,
    ) -> io::Result<()> {
        let leaves_files =
            details.background.is_none() && !details.declares_outputs() && !step.prepares_others();
        if !self.is_partial
            || !leaves_files
            || !self.has_taken_back.borrow_mut().insert(step.number)
        {
            return Ok(());
        }
        let dependents = self.plan.dependents_of(step).into_iter().map(|other| other.key.clone());
        self.journal.borrow_mut().take_back(dependents.collect(), Vec::new())
    }

    /// Call this before a task runs again. A later step that has edited one of its outputs in place
    /// must repeat that, even if the task makes the same file as before.
    pub(super) fn take_back_editors(&self, last: &Success, inputs: &Inputs) -> io::Result<()> {
        let Some(made) =
            last.outputs.as_ref().and_then(|outputs| self.items_of(&outputs.generated))
        else {
            return Ok(());
        };
        let changed_at =
            |path| fs::metadata(path).ok().map(|file| FileStat::of(&file).changed_at());
        let touched = inputs
            .generated
            .paths
            .iter()
            .filter(|path| changed_at(*path) > Some(last.ended.saturating_sub(CLOCK_TICK)));
        let now = describe_files(touched, &self.digests, inputs.task.number)?;
        let edited =
            now.iter().filter(|(path, digest)| made.get(*path).is_some_and(|old| old != *digest));
        let times: Vec<_> = edited
            .filter_map(|(path, _)| fs::metadata(path).ok())
            .map(|file| FileStat::of(&file).changed_at())
            .collect();
        if times.is_empty() {
            return Ok(());
        }
        let mut journal = self.journal.borrow_mut();
        let later: Vec<_> =
            journal.history().latest_successes().filter(|other| other.began > last.ended).collect();
        let has_edited = |other: &Success| {
            times.iter().any(|time| (other.began - CLOCK_TICK..=other.ended).contains(time))
        };
        // The last editor leaves its time on the file, and any step before it may have been one too.
        let last_edit =
            later.iter().filter(|other| has_edited(other)).map(|other| other.ended).max();
        let editors = later
            .iter()
            .filter(|other| Some(other.ended) <= last_edit && other.task.step != last.task.step);
        let tasks = editors.map(|other| other.task.id.clone()).collect();
        journal.take_back(Vec::new(), tasks)
    }
}
