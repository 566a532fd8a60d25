//! Takes each item of a group through the group's steps and its `finally`.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use playbook_format::context::Layer;
use playbook_format::spec::{Grid, OnFailure};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::Value;

use super::Scheduler;
use super::branch::{Branch, Finished};
use super::expansion::Expansion;
use super::graph::Work;
use super::queue::{Lane, Position, TaskId};
use super::reuse::{Fingerprint, Pass};
use super::task::{Completion, Ending, Task};
use crate::load::Arguments;
use crate::plan::{Role, Step};

/// An item of a group, or a branch of a fork, that has begun.
pub struct Item {
    pub expansion: Rc<Expansion>,
    /// The item's position in the step's grid.
    pub index: usize,
    pub branch: Rc<Branch>,
    /// The entry that ends an item of a group.
    pub leave: Cell<Option<TaskId>>,
    /// For a branch of a fork, the position of its value in each list under `resource`.
    pub slot: usize,
}

impl Item {
    pub fn new(expansion: &Rc<Expansion>, index: usize, branch: Rc<Branch>) -> Self {
        Self { expansion: Rc::clone(expansion), index, branch, leave: Cell::new(None), slot: 0 }
    }
}

impl Branch {
    /// The branch for `task`, which stands for the item `index` of a group. `arguments` are what
    /// the group passes, if it has `include`.
    pub fn of_item(task: &Task, index: usize, arguments: Option<Arc<Arguments>>) -> Self {
        let group = task.step;
        let mut branch = Self::inside(task, index);
        branch.is_item = true;
        if arguments.is_some() {
            // A sub-workflow gets no other value from the playbook around it.
            branch = Self {
                arguments,
                outer: Vec::new(),
                resources: Vec::new(),
                first_resources: Vec::new(),
                ..branch
            };
        } else {
            branch.outer.extend([Arc::clone(group.context()), Layer::own(&task.matrix_values)]);
        }
        branch.is_concurrent |= task.has_siblings;
        branch.tolerates_failure |= group.options().on_failure == OnFailure::Continue;
        branch
    }
}

impl Scheduler<'_> {
    /// An item waits for a slot of its first task, so that it begins only when that task can.
    pub(super) fn item_position(&self, branch: &Branch, group: &Step, index: usize) -> Position {
        let first = self.plan.inside(group).iter().find(|step| !step.is_group());
        branch.position(group, index, self.slots_for(first.unwrap_or(group)).0)
    }

    /// Adds the group's steps for one item, if the group's `when` holds for it. With `is_repeat`,
    /// the item's `Pass` has been abandoned.
    pub(super) async fn enter_item(
        &self,
        expansion: &Rc<Expansion>,
        index: usize,
        is_repeat: bool,
    ) -> bool {
        let group = &self.plan.steps[expansion.step];
        let task = expansion.task(group, index);
        let entered = async {
            self.check_condition(&task).await?;
            self.arguments(&task).await
        };
        let mut branch = match Box::pin(entered).await {
            Ok(arguments) => Branch::of_item(&task, index, arguments),
            Err(ending) => {
                return self.end_item(expansion, index, self.end_group(&task, ending)).await;
            }
        };
        let level = self.plan.level(Some(expansion.step));
        let cleans_up = self.plan.siblings(level.finally.clone()).any(|step| !step.is_never());
        branch.pass = cleans_up.then(|| Pass::new(group, is_repeat));
        let item = Rc::new(Item::new(expansion, index, Rc::new(branch)));

        let position = expansion.branch.position(group, index, Lane::Free);
        let mut last = self.add_steps(&item.branch, level.steps);
        if !level.finally.is_empty() {
            last = vec![self.add(position.clone(), Work::CleanUpItem(Rc::clone(&item)), &last)];
        }
        let leave = self.add(position, Work::LeaveItem(Rc::clone(&item)), &last);
        item.leave.set(Some(leave));
        self.delay(expansion.close.get(), &[leave]);
        true
    }

    /// Adds the item's `finally`. Those that inner items have put off come first, and this is then
    /// called again after each of their groups.
    pub(super) fn clean_up_item(&self, item: &Rc<Item>, needs_passed: bool) -> bool {
        let Item { expansion, branch, .. } = &**item;
        let group = &self.plan.steps[expansion.step];
        match &branch.pass {
            Some(pass) if pass.is_abandoned() => {
                pass.forget_put_off();
                return false;
            }
            Some(pass) => self.settle(pass, branch),
            None => {}
        }
        let earlier = branch.run_failed.get();
        // An inner `finally` that fails has marked the item as failed, unless that is tolerated.
        let passed = needs_passed || earlier.is_some();
        branch.run_failed.set(Some(earlier == Some(true) || self.has_item_failed(branch, passed)));
        if self.put_off_cleanup(group, branch) {
            return passed;
        }
        let add_finally = |group, branch: &Rc<Branch>| {
            self.add_steps(branch, self.plan.level(Some(group)).finally)
        };
        let inner = branch.pass.iter().flat_map(Pass::take_put_off);
        let inner: Vec<_> = inner.flat_map(|(group, branch)| add_finally(group, &branch)).collect();
        let next = if inner.is_empty() {
            add_finally(expansion.step, branch)
        } else {
            let position = expansion.branch.position(group, item.index, Lane::Free);
            vec![self.add(position, Work::CleanUpItem(Rc::clone(item)), &inner)]
        };
        self.delay(item.leave.get(), &next);
        passed
    }

    /// An item that has not `passed` all its steps has failed, unless a `sys_exit` of 0 is why.
    fn has_item_failed(&self, branch: &Branch, passed: bool) -> bool {
        let has_ended_well = self.exit_code.get() == Some(0)
            && !branch.has_tolerated_failure.get()
            && (self.options.keep_going || !self.has_failed.get())
            && self.frontend.interrupts.cause().is_none();
        branch.has_failed.get() || !passed && !has_ended_well
    }

    /// Stops the item's background steps, and records the item's result.
    pub(super) async fn leave_item(&self, item: &Item, steps_passed: bool) -> bool {
        let Item { expansion, branch, .. } = item;
        let group = &self.plan.steps[expansion.step];
        self.end_background_of(branch).await;
        if branch.pass.as_ref().is_some_and(Pass::is_abandoned) {
            return Box::pin(self.enter_item(expansion, item.index, true)).await;
        }
        let has_succeeded = !self.has_item_failed(branch, steps_passed);
        let is_tolerated =
            group.options().on_failure == OnFailure::Continue && !branch.has_failed.get();
        let level = self.plan.level(Some(expansion.step));
        let mut steps = self.plan.up_to_fork(level.steps);
        let fingerprint = branch.fingerprint_of(&steps);
        steps.extend(self.plan.up_to_fork(level.finally));
        let finished = result_of(group, &steps, branch, has_succeeded);
        let passed = has_succeeded && steps_passed || is_tolerated;
        let completion = Completion { finished, passed, fork: None, fingerprint };
        self.end_item(expansion, item.index, completion).await
    }

    /// Ends a group, or one of its items, before any of its steps has begun. A group has a record
    /// only if it fails, so any other ending is recorded for each step inside.
    pub(super) fn end_group(&self, task: &Task<'_>, ending: Ending) -> Completion {
        let (finished, fingerprint) = match &ending {
            _ if task.step.role == Role::Unselected && !matches!(ending, Ending::Skipped(_)) => {
                return Completion::absent();
            }
            Ending::Skipped(_) => (Finished::Skipped, Fingerprint::of_label("skipped")),
            Ending::Planned(_) | Ending::Unsure(_) => (Finished::Unknown, Fingerprint::default()),
            _ => return self.end(task, &self.describe(task, None), None, ending),
        };
        let branch = Rc::new(Branch::inside(task, 0));
        let is_shown = |step: &&Step| {
            !step.is_group()
                && (step.role.is_reported() || self.options.dry && step.role == Role::Omitted)
        };
        for step in self.plan.inside(task.step).iter().filter(is_shown) {
            let inner = Task::new(&branch, step, &Grid::default(), 0);
            let ending = match &ending {
                Ending::Skipped(why) => Ending::Skipped(format!("its group is skipped: {why}")),
                Ending::Planned(why) => Ending::Planned(why.clone()),
                _ => Ending::Unsure("its group depends on what is known only in the run".into()),
            };
            self.end(&inner, &self.describe(&inner, None), None, ending);
        }
        Completion { finished, passed: true, fork: None, fingerprint }
    }
}

/// The outcome of one item of `group`, whose result maps the ids of `steps` to their results.
fn result_of(group: &Step, steps: &[&Step], branch: &Branch, has_succeeded: bool) -> Finished {
    let outcomes: Vec<_> = steps.iter().map(|step| branch.outcome_of(step.index())).collect();
    let results = steps.iter().zip(&outcomes).filter_map(|(step, outcome)| {
        let result = match outcome {
            Finished::Ok(result) | Finished::Failed(result) if !step.is_fork() => result.clone(),
            _ => Node::from_value(step.span(), &Value::Null),
        };
        Some(Entry::named(step.own_id()?, result))
    });
    let any = |holds: fn(&Finished) -> bool| outcomes.iter().any(holds);
    let result = Node::new_map(group.span(), results);
    if !has_succeeded {
        Finished::Failed(result)
    } else if any(|step| matches!(step, Finished::Unknown)) {
        Finished::Unknown
    } else if any(|step| matches!(step, Finished::Absent))
        && !any(|step| matches!(step, Finished::Ok(_)))
    {
        Finished::Absent
    } else {
        Finished::Ok(result)
    }
}
