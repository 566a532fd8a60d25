//! Finds the tasks that a task has waited for in its own run.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::iter::successors;

use playbook_driver::history::{StoredRun, StoredTask};
use playbook_driver::schedule::Status;

/// The tasks of a run that were not skipped, as indices into `StoredRun::tasks`.
#[derive(Default)]
pub struct Workers {
    by_step: HashMap<usize, Vec<usize>>,
    /// The tasks by their step and by the JSON of their parameters.
    by_item: HashMap<(usize, String), Vec<usize>>,
}

impl Workers {
    pub fn of(run: &StoredRun) -> Self {
        let mut workers = Self::default();
        for (index, StoredTask { head, end, .. }) in run.tasks.iter().enumerate() {
            if end.as_ref().is_some_and(|end| end.status != Status::Skipped) {
                workers.by_step.entry(head.step).or_default().push(index);
                workers
                    .by_item
                    .entry((head.step, head.parameters.text().into()))
                    .or_default()
                    .push(index);
            }
        }
        workers
    }

    /// The ids of the tasks that `task` has waited for directly. A step that did no work stands for
    /// the steps that it waits for.
    pub fn waited_for(&self, run: &StoredRun, task: &StoredTask) -> Vec<usize> {
        let mut found = Vec::new();
        let mut seen = HashSet::new();
        let mut pending = steps_before(run, task.head.step);
        while let Some(step) = pending.pop() {
            if !seen.insert(step) {
                continue;
            }
            let same_item = self.by_item.get(&(step, task.head.parameters.text().into()));
            match (same_item, self.by_step.get(&step)) {
                (Some(tasks), _) => found.extend(tasks),
                (None, Some(tasks)) => found.extend(agreeing(run, task, tasks)),
                (None, None) => pending.extend(steps_before(run, step)),
            }
        }
        found.sort_unstable();
        found.into_iter().map(|index: usize| run.tasks[index].head.id).collect()
    }
}

/// Those of `others` that agree with `task` on the axes that they share, or else all of them.
fn agreeing(run: &StoredRun, task: &StoredTask, others: &[usize]) -> Vec<usize> {
    let own = task.head.parameters.node();
    let agrees = |index: &usize| {
        let parameters = run.tasks[*index].head.parameters.node();
        parameters.entries().iter().all(|entry| {
            own.child(entry.name()).is_none_or(|value| value.spelled() == entry.value.spelled())
        })
    };
    let same: Vec<_> = others.iter().copied().filter(agrees).collect();
    if same.is_empty() { others.into() } else { same }
}

/// The steps that the step `number` waits for directly. The first steps of a group wait for what the
/// group does, and to wait for a group is to wait for all its steps.
fn steps_before(run: &StoredRun, number: usize) -> Vec<usize> {
    let mut outwards = successors(run.step(number), |step| {
        run.step(step.group.filter(|group| *group < step.number)?)
    });
    let needs = outwards.find(|step| !step.needs.is_empty()).map_or(&[][..], |step| &step.needs);
    let mut steps: BTreeSet<_> = needs.iter().copied().collect();
    if needs.iter().any(|other| run.step(*other).is_some_and(|other| other.is_group)) {
        for step in &run.steps {
            if step.group.is_some_and(|group| steps.contains(&group)) {
                steps.insert(step.number);
            }
        }
    }
    steps.into_iter().filter(|step| run.step(*step).is_some_and(|step| !step.is_group)).collect()
}
