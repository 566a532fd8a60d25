//! Keeps a task from building on files that the `finally` of its group has removed.
//!
//! In a group with a `finally`, a task without declared outputs is reused only if its whole item is.
//! That shows only at the item's end, so the item is first tried with reuse. If a task then has work
//! to do, the pass is abandoned before anything has run, and the item begins again. So that
//! the `finally` of an inner group does not run in both passes, it waits until the item has ended.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use playbook_format::spec::StepOptions;

use crate::plan::Step;
use crate::schedule::branch::Branch;
use crate::schedule::task::Task;
use crate::schedule::{Scheduler, Status, TaskRecord};

/// Why a task runs although its key is unchanged.
pub(super) const CLEANED_UP: &str =
    "it has no `generates`, so the `finally` of its group may have removed its files";

/// One pass through an item of a group that has a `finally`.
pub struct Pass {
    /// The index of the group.
    group: usize,
    state: Cell<State>,
    /// Whether a task has been reused whose files may be gone, or a `finally` has been put off.
    is_doubtful: Cell<bool>,
    /// The items of inner groups whose `finally` is put off, each with its group's index, in order.
    put_off: RefCell<VecDeque<(usize, Rc<Branch>)>>,
    /// What is reported once the pass is settled.
    held: RefCell<Vec<Report>>,
}

/// An event that an abandoned pass must not leave behind.
pub enum Report {
    /// A task has ended.
    Task(Box<TaskRecord>),
    /// The matrix of the step with this number has `count` items.
    Items { step: usize, count: usize },
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// No task of the item has had work to do so far.
    Open,
    /// The pass counts, and reuses no more tasks whose files may be gone.
    Settled,
    /// The pass starts no more tasks, and another takes its place.
    Abandoned,
}

impl Pass {
    /// With `is_repeat`, the pass follows an abandoned one.
    pub fn new(group: &Step, is_repeat: bool) -> Self {
        Self {
            group: group.index(),
            state: Cell::new(if is_repeat { State::Settled } else { State::Open }),
            is_doubtful: Cell::new(false),
            put_off: RefCell::default(),
            held: RefCell::default(),
        }
    }

    pub fn is_abandoned(&self) -> bool {
        self.state.get() == State::Abandoned
    }

    /// Drops the items whose `finally` is put off, each of which keeps this pass alive.
    pub fn forget_put_off(&self) {
        self.put_off.take();
    }

    /// Takes the next items whose `finally` is put off. They all belong to one group.
    pub fn take_put_off(&self) -> Vec<(usize, Rc<Branch>)> {
        let mut items = self.put_off.borrow_mut();
        let count = items.iter().take_while(|(group, _)| *group == items[0].0).count();
        items.drain(..count).collect()
    }
}

impl Branch {
    /// The passes of this branch and of those around it, innermost first.
    fn passes(&self) -> impl Iterator<Item = &Pass> {
        self.with_parents().filter_map(|branch| branch.pass.as_ref())
    }

    /// Whether the branch belongs to an item that will begin again.
    pub fn is_abandoned(&self) -> bool {
        self.passes().any(Pass::is_abandoned)
    }

    /// The outermost pass that a task with work to do would abandon.
    pub fn doubtful_pass(&self) -> Option<&Pass> {
        let is_doubtful =
            |pass: &&Pass| pass.state.get() != State::Settled && pass.is_doubtful.get();
        self.passes().filter(is_doubtful).last()
    }
}

impl Scheduler<'_> {
    /// Whether the clean-ups around `task` let it reuse a success that is otherwise reusable.
    pub(super) fn survives_cleanup(&self, task: &Task, options: &StepOptions) -> bool {
        if options.declares_outputs() || task.step.is_final {
            return true;
        }
        // A step with `sources` that ends its item, such as a test, leaves nothing for later steps.
        let is_last_in = |pass: &Pass| {
            let mut inside =
                self.plan.with_groups(task.step).take_while(|step| step.index() != pass.group);
            inside.all(|step| step.followers.is_empty())
        };
        let at_risk =
            || task.branch.passes().filter(|pass| !(options.tracks_files() && is_last_in(pass)));
        if at_risk().any(|pass| pass.state.get() == State::Settled) {
            return false;
        }
        at_risk().for_each(|pass| pass.is_doubtful.set(true));
        true
    }

    /// Call this before `task` runs or fails. Returns false if its item must begin again instead.
    pub(in crate::schedule) fn begin_work(&self, task: &Task) -> bool {
        let branch = task.branch;
        // The steps of a `finally` run every time, and so do not show that an item has work left.
        if task.step.is_final {
            return true;
        } else if let Some(pass) = branch.doubtful_pass() {
            pass.state.set(State::Abandoned);
            return false;
        }
        for pass in branch.passes().collect::<Vec<_>>().into_iter().rev() {
            self.settle(pass, branch);
        }
        true
    }

    /// Puts off the `finally` of an item of `group`, if the item around it may yet begin again.
    /// Returns whether it has done so.
    pub(in crate::schedule) fn put_off_cleanup(&self, group: &Step, branch: &Rc<Branch>) -> bool {
        let (Some(own), Some(parent)) = (&branch.pass, &branch.parent) else { return false };
        let Some(outer) = parent.passes().next().filter(|outer| outer.state.get() == State::Open)
        else {
            return false;
        };
        let finally = &self.plan.steps[self.plan.level(Some(group.index())).finally];
        // A later step may need what such a step returns or makes.
        let serves_later_steps = |step: &Step| {
            group.own_id().is_some() && step.own_id().is_some() || step.options().declares_outputs()
        };
        if finally.iter().any(serves_later_steps) {
            return false;
        }
        let mut put_off = outer.put_off.borrow_mut();
        put_off.extend(own.put_off.take());
        put_off.push_back((group.index(), Rc::clone(branch)));
        parent.passes().for_each(|pass| pass.is_doubtful.set(true));
        true
    }

    /// Lets `pass`, which is that of `branch` or of one around it, count.
    pub(in crate::schedule) fn settle(&self, pass: &Pass, branch: &Branch) {
        pass.state.set(State::Settled);
        for report in pass.held.take() {
            self.report(report, branch);
        }
    }

    /// Sends `report`, or holds it back while `branch` may yet begin again.
    pub(in crate::schedule) fn report(&self, report: Report, branch: &Branch) {
        let has_run = matches!(&report, Report::Task(record)
            if !matches!(record.status, Status::Reused | Status::Skipped));
        let holder = branch.passes().find(|pass| !has_run && pass.state.get() != State::Settled);
        match (holder, report) {
            (Some(pass), report) => pass.held.borrow_mut().push(report),
            (None, Report::Task(record)) => self.finish_task(*record),
            (None, Report::Items { step, count }) => self.events.items(step, count),
        }
    }
}
