//! `sys_fork`: runs the rest of a list of steps once for each combination of a grid.

use std::rc::Rc;

use playbook_format::context::Layer;
use playbook_format::spec::Grid;
use playbook_format::yaml::{Entry, Node};

use super::Scheduler;
use super::branch::{Branch, Finished};
use super::expansion::Expansion;
use super::graph::Work;
use super::group::Item;
use super::queue::Lane;
use super::task::{Completion, Task};
use crate::plan::Fork;

impl Scheduler<'_> {
    /// Runs the fork's own task, and adds as many branches as may run at once.
    pub(super) async fn open_fork(&self, fork: &Rc<Expansion>) -> bool {
        let step = &self.plan.steps[fork.step];
        let task = Task::new(&fork.branch, step, &Grid::default(), 0);
        let mut completion = Box::pin(self.execute(task)).await;
        // A skipped fork has a single branch.
        if let Some(Fork { grid, resources }) = completion.fork.take() {
            fork.grid.replace(grid);
            fork.resources.replace(resources);
        }
        // The branches depend on the fork's own task, and only a group's followers on the branches.
        if !fork.branch.record(self.plan, step, completion.clone()) {
            fork.whole.replace(Some(completion));
            return false;
        }
        fork.whole.take();
        for slot in 0..self.width_of(fork) {
            self.add_branch(fork, slot);
        }
        true
    }

    pub(super) fn leave_branch(&self, item: &Item, passed: bool) -> bool {
        let fork = &item.expansion;
        let step = &self.plan.steps[fork.step];
        // An item that is left out of a fork fails the group around the fork.
        let goes_on = self.may_start(step);
        if goes_on {
            self.add_branch(fork, item.slot);
        }
        let is_cut_short = !goes_on && fork.branches_begun.get() < fork.grid.borrow().len();
        let fingerprint = item.branch.fingerprint_of(&self.plan.up_to_fork(self.plan.after(step)));
        let passed = passed && !is_cut_short;
        fork.record(
            item.index,
            Completion { finished: Finished::Skipped, passed, fork: None, fingerprint },
        )
    }

    /// How many branches run at once.
    fn width_of(&self, fork: &Expansion) -> usize {
        let slots = self.options.jobs.max(self.options.queued.unwrap_or(0));
        let lists = fork.resources.borrow();
        lists
            .iter()
            .map(|list| list.value.items().len())
            .fold(slots, usize::min)
            .min(fork.grid.borrow().len())
    }

    /// Adds the next branch, if there is one. `slot` is the position of its value in each list under
    /// `resource`.
    fn add_branch(&self, fork: &Rc<Expansion>, slot: usize) {
        let step = &self.plan.steps[fork.step];
        let index = fork.branches_begun.get();
        if index == fork.grid.borrow().len() {
            return;
        }
        fork.branches_begun.set(index + 1);
        let parent = &fork.branch;
        let reserve = |outer: &[Entry], slot: usize| {
            let lists = fork.resources.borrow();
            let own = lists.iter().map(|list| Entry {
                key: list.key.clone(),
                value: list.value.items()[slot].clone(),
            });
            outer.iter().cloned().chain(own).collect()
        };
        let mut branch = Branch::inside(&fork.task(step, index), index);
        let own = fork.grid.borrow().combination(index);
        let uuid = (!own.is_empty()).then(|| {
            Entry::named("fork_uuid", Node::new_text(step.span(), &Fork::uuid(&branch.parameters)))
        });
        let state: Vec<_> = own.into_iter().chain(uuid).collect();
        branch.state = vec![(step.number, Layer::own(&state))].into();
        branch.is_concurrent = parent.is_concurrent || self.width_of(fork) > 1;
        branch.resources = reserve(&parent.resources, slot);
        branch.first_resources = reserve(&parent.first_resources, 0);
        let branch = Rc::new(branch);
        let steps = self.add_steps(&branch, self.plan.after(step));
        let item = Rc::new(Item { slot, ..Item::new(fork, index, branch) });
        let leave =
            self.add(parent.position(step, index, Lane::Free), Work::LeaveBranch(item), &steps);
        self.delay(fork.close.get(), &[leave]);
    }
}
