//! Invalidates successes whose keys still match, but whose work may have been undone.

use std::collections::HashSet;
use std::rc::Rc;
use std::{fs, io};

use playbook_format::spec::{OnFailure, StepOptions};
use playbook_protocol::{Failure, Job};

use super::inputs::Inputs;
use crate::plan::{Role, Step};
use crate::reuse::{Undoing, describe_files};
use crate::schedule::Scheduler;
use crate::schedule::branch::Branch;
use crate::schedule::task::Task;
use crate::store::{FileStat, Success};

/// File times come from a clock that may lag the system's by this many nanoseconds.
const CLOCK_TICK: u64 = 10_000_000;

impl Scheduler<'_> {
    /// Invalidates the chosen steps of a run with `--force`. Call this before the first step, since
    /// the run may die half-way.
    pub(in crate::schedule) async fn invalidate_forced(&self, root: &Rc<Branch>) {
        let mut steps = Vec::new();
        let mut tasks = Vec::new();
        let mut has_state = false;
        for step in self.plan.steps.iter().filter(|step| step.role == Role::Runs) {
            has_state |= step.sets_state();
            // A narrowed sweep runs only some of its tasks, and the others keep their successes.
            let is_predictable = self.plan.narrows(step)
                && !has_state
                && self
                    .plan
                    .with_groups(step)
                    .all(|step| self.plan.results_used_by(step).is_empty());
            match if is_predictable { self.tasks_in_advance(root, step).await } else { None } {
                Some(ids) => tasks.extend(ids),
                None => steps.push(step.key.clone()),
            }
        }
        // If this write fails, so does the one for the first attempt, which reports the error.
        let _ = self.journal.borrow_mut().invalidate(steps, tasks);
    }

    /// The ids of the tasks that `step` will have, or `None` if they cannot be known yet.
    async fn tasks_in_advance(&self, root: &Rc<Branch>, step: &Step) -> Option<Vec<String>> {
        let outermost_first = self.plan.with_groups(step).collect::<Vec<_>>().into_iter().rev();
        let mut branches = vec![Rc::clone(root)];
        let mut ids = Vec::new();
        for level in outermost_first {
            for branch in std::mem::take(&mut branches) {
                let grid = self.grid_in_advance(&branch, level).await?;
                for index in 0..grid.len() {
                    let task = Task::new(&branch, level, &grid, index);
                    if level.number == step.number {
                        ids.push(task.id());
                    } else {
                        let arguments = self.arguments(&task).await.ok()?;
                        branches.push(Rc::new(Branch::of_item(&task, index, arguments)));
                    }
                }
            }
        }
        Some(ids)
    }

    /// Invalidates the dependents of `step` in a partial run, since their keys cannot show that a
    /// step without declared outputs has run again. Call this before a task of `step` starts.
    pub(in crate::schedule) fn invalidate_dependents(
        &self,
        step: &Step,
        options: &StepOptions,
    ) -> io::Result<()> {
        let leaves_files =
            options.background.is_none() && !options.declares_outputs() && !step.prepares_others();
        if !self.is_partial
            || !leaves_files
            || !self.invalidated_dependents.borrow_mut().insert(step.number)
        {
            return Ok(());
        }
        let dependents = self.plan.dependents_of(step).into_iter().map(|other| other.key.clone());
        self.journal.borrow_mut().invalidate(dependents.collect(), Vec::new())
    }

    /// Invalidates the tasks without declared outputs whose work a task of the playbook's own
    /// `finally` may undo, if later steps may build on that work. Call this before the task starts.
    pub(in crate::schedule) async fn invalidate_undone(
        &self,
        inputs: &Inputs,
        job: &Job,
    ) -> Result<(), Failure> {
        let undoing = Undoing::of(job, &inputs.code, &inputs.location);
        // The key of a step that works on images shows whether those are still there.
        let is_built_on = |step: &&Step| {
            !step.is_final
                && !step.is_group()
                && !step.is_delivery()
                && self.plan.with_groups(step).any(|step| !step.followers.is_empty())
        };
        let steps: HashSet<_> =
            self.plan.steps.iter().filter(is_built_on).map(|step| &step.key).collect();
        if undoing.is_nothing() || steps.is_empty() {
            return Ok(());
        }
        let periods = self.blocking(move || Ok(undoing.periods())).await?;
        let is_undone = |success: &Success| {
            let began = success.began.saturating_sub(CLOCK_TICK);
            let next = periods.partition_point(|period| *period.end() < began);
            periods.get(next).is_some_and(|period| *period.start() <= success.ended)
        };
        let mut journal = self.journal.borrow_mut();
        let history = journal.history();
        let at_risk = history.latest_successes().filter(|success| {
            success.outputs.is_none()
                && success.written.is_empty()
                && steps.contains(&success.task.step)
                && !history.is_invalidated(success)
                && is_undone(success)
        });
        let tasks = at_risk.map(|success| success.task.id.clone()).collect();
        Ok(journal.invalidate(Vec::new(), tasks)?)
    }

    /// Invalidates the later tasks that have edited an output of `last` in place. They must repeat
    /// the edit even if the task makes the same file as before. Call this before the task runs
    /// again.
    pub(super) fn invalidate_editors(
        &self,
        last: &Success,
        inputs: &Inputs,
        options: &StepOptions,
    ) -> io::Result<()> {
        let generated = last.outputs.as_ref().and_then(|outputs| self.items_of(&outputs.generated));
        let made =
            |path| generated.as_ref().and_then(|all| all.get(path)).or(last.written.get(path));
        if generated.is_none() && last.written.is_empty() {
            return Ok(());
        }
        let changed_at =
            |path| fs::metadata(path).ok().map(|file| FileStat::of(&file).changed_at());
        let touched = inputs
            .generated
            .paths
            .iter()
            .chain(&inputs.written)
            .filter(|path| changed_at(*path) > Some(last.ended.saturating_sub(CLOCK_TICK)));
        let now = describe_files(touched, &self.digests, inputs.identity.number)?;
        let edited =
            now.iter().filter(|(path, digest)| made(*path).is_some_and(|old| old != *digest));
        let mut times: Vec<_> = edited
            .filter_map(|(path, _)| fs::metadata(path).ok())
            .map(|file| FileStat::of(&file).changed_at())
            .collect();
        if times.is_empty() {
            return Ok(());
        }
        let mut journal = self.journal.borrow_mut();
        // A failed or killed attempt leaves changes of its own, while unrelated tasks run beside it.
        // No editor follows it in that run, unless its failure is tolerated.
        let groups = self.plan.with_groups(&self.plan.steps[inputs.identity.number - 1]).skip(1);
        let is_tolerated = (groups.map(|group| &**group.options()).chain([options]))
            .any(|options| options.on_failure == OnFailure::Continue);
        if !is_tolerated && let Some(own) = journal.history().unfinished_period(&last.task.id) {
            times.retain(|time| !own.contains(&time.saturating_add(CLOCK_TICK)));
        }
        let later: Vec<_> =
            journal.history().latest_successes().filter(|other| other.began > last.ended).collect();
        let has_edited = |other: &Success| {
            times.iter().any(|time| (other.began - CLOCK_TICK..=other.ended).contains(time))
        };
        // The file has the time of the last edit only, so any step before that edit may be an
        // editor too.
        let last_edit =
            later.iter().filter(|other| has_edited(other)).map(|other| other.ended).max();
        let editors = later
            .iter()
            .filter(|other| Some(other.ended) <= last_edit && other.task.step != last.task.step);
        let tasks = editors.map(|other| other.task.id.clone()).collect();
        journal.invalidate(Vec::new(), tasks)
    }
}
