//! Finds the tasks that a task has waited for in its own run.

use std::collections::{BTreeSet, HashSet};
use std::iter::successors;

use playbook_driver::history::{StoredRun, StoredTask};
use playbook_driver::schedule::Status;

/// The tasks of the steps that the step of `task` waits for directly, for the same item where both
/// have an axis. A step that did no work stands for the steps that it waits for.
pub fn waited_for<'a>(run: &'a StoredRun, task: &StoredTask) -> Vec<&'a StoredTask> {
    let own = task.head.parameters.node();
    let is_for_same_item = |other: &&StoredTask| {
        let parameters = other.head.parameters.node();
        parameters.entries().iter().all(|entry| {
            own.child(entry.name()).is_none_or(|value| value.spelled() == entry.value.spelled())
        })
    };
    let mut found = Vec::new();
    let mut seen = HashSet::new();
    let mut pending = steps_before(run, task.head.step);
    while let Some(step) = pending.pop() {
        if !seen.insert(step) {
            continue;
        }
        let has_worked = |other: &&StoredTask| {
            other.head.step == step
                && other.end.as_ref().is_some_and(|end| end.status != Status::Skipped)
        };
        let tasks: Vec<_> = run.tasks.iter().filter(has_worked).collect();
        let same: Vec<_> = tasks.iter().copied().filter(is_for_same_item).collect();
        if tasks.is_empty() {
            pending.extend(steps_before(run, step));
        }
        found.extend(if same.is_empty() { tasks } else { same });
    }
    found.sort_by_key(|task| task.head.id);
    found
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
