//! Turns steps into entries of the queue, and performs each entry when its turn comes.
//!
//! A step with a matrix, a group and a fork each have two entries. The first adds the entries that
//! the step consists of, and makes the second wait for them. Later steps wait for the second.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use playbook_format::spec::Grid;

use super::Scheduler;
use super::branch::Branch;
use super::expansion::Expansion;
use super::group::Item;
use super::queue::{Lane, Position, TaskId};
use super::task::{Completion, Task};
use crate::plan::{Role, Step};

/// An entry of the queue.
pub enum Work {
    /// Runs the step with this index, which has one task.
    Step(Rc<Branch>, usize),
    /// Adds the items of a matrix or a group, or the branches of a fork.
    Open(Rc<Expansion>),
    /// Runs the task for one item of a matrix.
    Task(Rc<Expansion>, usize),
    /// Adds the steps for one item of a group.
    EnterItem(Rc<Expansion>, usize),
    /// Has a sampler propose one item of a search, and then goes on as `Task` or `EnterItem`.
    Trial(Rc<Expansion>, usize),
    /// Adds the steps of a group's `finally` for one item.
    CleanUpItem(Rc<Item>),
    LeaveItem(Rc<Item>),
    /// Ends a branch of a fork, and starts the next in its place.
    LeaveBranch(Rc<Item>),
    /// Ends a step whose items have all ended.
    Close(Rc<Expansion>),
}

impl Scheduler<'_> {
    /// Adds the steps of one list up to its first fork, whose branches add the remaining steps.
    /// Returns the last entry of each step.
    pub(super) fn add_steps(&self, branch: &Rc<Branch>, steps: Range<usize>) -> Vec<TaskId> {
        let own = self.plan.up_to_fork(steps);
        let entries: HashMap<_, _> =
            own.iter().map(|step| (step.index(), self.add_step(branch, step))).collect();
        let mut queue = self.dispatcher.queue.borrow_mut();
        for step in &own {
            for (_, need) in step.waits.iter().filter_map(|other| entries.get(other)) {
                queue.add_need(entries[&step.index()].0, *need);
            }
        }
        own.iter().map(|step| entries[&step.index()].1).collect()
    }

    /// Returns the step's first and last entry.
    fn add_step(&self, branch: &Rc<Branch>, step: &Step) -> (TaskId, TaskId) {
        if !step.has_matrix() && !step.is_group() && !step.is_fork() {
            let position = self.task_position(branch, step, 0);
            let id = self.add(position, Work::Step(Rc::clone(branch), step.index()), &[]);
            return (id, id);
        }
        let expansion = Rc::new(Expansion::new(branch, step));
        let free = branch.position(step, 0, Lane::Free);
        let open = self.add(free.clone(), Work::Open(Rc::clone(&expansion)), &[]);
        let close = self.add(free, Work::Close(Rc::clone(&expansion)), &[open]);
        expansion.close.set(Some(close));
        (open, close)
    }

    pub(super) fn add(&self, position: Position, work: Work, needs: &[TaskId]) -> TaskId {
        let mut queue = self.dispatcher.queue.borrow_mut();
        let id = queue.add(position, work);
        for need in needs {
            queue.add_need(id, *need);
        }
        id
    }

    /// Makes `entry`, which still waits for the running entry, wait for `needs` too.
    pub(super) fn delay(&self, entry: Option<TaskId>, needs: &[TaskId]) {
        let mut queue = self.dispatcher.queue.borrow_mut();
        for (entry, need) in needs.iter().filter_map(|need| Some((entry?, *need))) {
            queue.add_need(entry, need);
        }
    }

    pub(super) fn task_position(&self, branch: &Branch, step: &Step, item: usize) -> Position {
        let options = step.options();
        let is_free = options.background.is_some() && !self.holds_up_item(branch, step);
        if is_free || step.role == Role::Omitted {
            return branch.position(step, item, Lane::Free);
        }
        // A task that holds the terminal runs alone.
        let is_alone = options.interactive || step.action() == Some("sys_shell");
        let may_reserve = options.may_reserve();
        Position { is_alone, may_reserve, ..branch.position(step, item, self.slots_for(step).0) }
    }

    /// Whether the rest of an item of a sweep waits for the background `step`. The step then keeps a
    /// slot until it is ready, or else all items would start their servers at once.
    fn holds_up_item(&self, branch: &Branch, step: &Step) -> bool {
        let waits = |later: &Step| self.plan.waits_for(later.index(), step.index());
        branch.is_item
            && !branch.parameters.is_empty()
            && self.plan.siblings(self.plan.after(step)).all(waits)
    }

    /// Whether `work` belongs to a group's `finally`.
    pub(super) fn is_cleanup(&self, work: &Work) -> bool {
        match work {
            Work::Step(_, index) => self.plan.steps[*index].is_final,
            Work::Open(expansion)
            | Work::Task(expansion, _)
            | Work::EnterItem(expansion, _)
            | Work::Trial(expansion, _) => self.plan.steps[expansion.step].is_final,
            Work::CleanUpItem(_) | Work::LeaveItem(_) | Work::LeaveBranch(_) | Work::Close(_) => {
                false
            }
        }
    }

    /// Performs an entry, and returns whether the entries that wait for it may start.
    pub(super) async fn perform(&self, id: TaskId, work: Work, needs_passed: bool) -> bool {
        // Every step of a `finally` runs, even after another has failed.
        let may_start = |step: &Step| {
            (needs_passed || self.plan.is_under_finally(step)) && self.may_start(step)
        };
        match work {
            Work::Step(branch, index) => {
                let step = &self.plan.steps[index];
                if !may_start(step) {
                    return false;
                }
                let task = Task::new(&branch, step, &Grid::default(), 0);
                branch.record(self.plan, step, self.run_task(task, id).await)
            }
            Work::Open(expansion) => {
                may_start(&self.plan.steps[expansion.step]) && Box::pin(self.open(&expansion)).await
            }
            Work::Task(expansion, index) => {
                let step = &self.plan.steps[expansion.step];
                let completion = if may_start(step) {
                    self.run_task(expansion.task(step, index), id).await
                } else {
                    Completion::not_started()
                };
                expansion.record(index, completion)
            }
            Work::EnterItem(expansion, index) if may_start(&self.plan.steps[expansion.step]) => {
                Box::pin(self.enter_item(&expansion, index, false)).await
            }
            Work::EnterItem(expansion, index) => expansion.record(index, Completion::not_started()),
            Work::Trial(expansion, index) => Box::pin(self.run_trial(&expansion, index, id)).await,
            Work::CleanUpItem(item) => self.clean_up_item(&item, needs_passed),
            Work::LeaveItem(item) => Box::pin(self.leave_item(&item, needs_passed)).await,
            Work::LeaveBranch(item) => self.leave_branch(&item, needs_passed),
            Work::Close(expansion) => {
                let has_search_passed = self.close_search(&expansion);
                self.close(&expansion);
                needs_passed && has_search_passed
            }
        }
    }

    pub(super) async fn run_task(&self, task: Task<'_>, id: TaskId) -> Completion {
        Box::pin(self.execute(Task { queued_as: Some(id), ..task })).await
    }
}
