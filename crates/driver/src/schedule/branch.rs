//! What the steps of one branch share: variables, and each other's results.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use playbook_format::context::Layer;
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::expression::{Root, Unresolved};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Failure, Fault};

use super::background::BackgroundTasks;
use super::queue::{Lane, Position};
use super::reuse::{Lineage, Pass};
use super::search::Trial;
use super::task::{Completion, Task};
use super::{Scheduler, TaskInfo};
use crate::load::{Arguments, RunHistory};
use crate::plan::{Plan, Role, Step};

/// The whole run, one item of a group, or the steps after a `sys_fork` with one combination of its
/// grid.
#[derive(Default)]
pub struct Branch {
    pub parent: Option<Rc<Branch>>,
    /// Whether the branch is an item of a group.
    pub is_item: bool,
    /// What the rank of each of the branch's tasks starts with, so that an item ends before later
    /// items begin.
    pub rank: Vec<usize>,
    /// In a sub-workflow, what its step has passed.
    pub arguments: Option<Arc<Arguments>>,
    /// For each group around the branch in its own playbook, outermost first, its context and its item's values.
    pub outer: Vec<Arc<Layer>>,
    /// Whether a group around the branch has `on_failure: continue`.
    pub tolerates_failure: bool,
    /// Whether a task of the branch has failed, and the failure is not tolerated.
    pub has_failed: Cell<bool>,
    /// Whether a failure that a group tolerates has ended the branch early.
    pub has_tolerated_failure: Cell<bool>,
    /// For an item of a group that has a `finally`, the state of its reuse.
    pub pass: Option<Pass>,
    /// The trial of the innermost search whose group is around the branch.
    pub search_trial: Option<Rc<Trial>>,
    /// The background tasks of an item, from the first one's start.
    pub background: OnceCell<Rc<BackgroundTasks>>,
    /// The branch's values from its own fork or group, and from the enclosing ones.
    pub parameters: Vec<Entry>,
    /// Whether other branches may run at the same time.
    pub is_concurrent: bool,
    /// For each parameter, how often its axis has had that value before.
    pub repeats: Vec<usize>,
    /// The layers from `sys_vars` and `sys_fork`, each with the number of the step that set it.
    pub state: RefCell<Vec<(usize, Arc<Layer>)>>,
    /// The value of each `resource` that is reserved for the branch.
    pub resources: Vec<Entry>,
    /// The first value of each `resource`. Task keys use these values, so that reuse does not
    /// depend on which value a branch happens to get.
    pub first_resources: Vec<Entry>,
    /// In a dry run, whether a step has set variables whose values are unknown.
    pub has_unknown_state: Cell<bool>,
    /// The outcome of each finished step that has an id or stands in a group, by step index.
    pub finished: RefCell<HashMap<usize, Finished>>,
    /// The lineage of each finished step, by step index.
    pub lineages: RefCell<HashMap<usize, Lineage>>,
    /// The indices of the background steps that have failed after they were ready.
    pub failed_since: RefCell<HashSet<usize>>,
    /// Whether the run or the item has failed. `None` until its `finally` begins.
    pub run_failed: Cell<Option<bool>>,
}

/// A step's outcome, as the expressions of later steps see it.
#[derive(Clone)]
pub enum Finished {
    Ok(Node),
    /// Holds null, or for a matrix the list of its tasks.
    Failed(Node),
    Skipped,
    /// A sampler has stopped the trial.
    Pruned,
    /// The step was not chosen, and no earlier run has left a result of it.
    Absent,
    Unknown,
}

impl Finished {
    pub fn status(&self) -> Option<&'static str> {
        match self {
            Self::Ok(_) => Some("ok"),
            Self::Failed(_) => Some("failed"),
            Self::Skipped | Self::Absent => Some("skipped"),
            Self::Pruned => Some("pruned"),
            Self::Unknown => None,
        }
    }
}

impl Branch {
    /// A branch for `task`, which stands for the item `index` of a group or a fork.
    pub fn inside(task: &Task, index: usize) -> Self {
        let parent = task.branch;
        Self {
            parent: Some(Rc::clone(parent)),
            rank: [&parent.rank[..], &[task.step.index(), index]].concat(),
            arguments: parent.arguments.clone(),
            outer: parent.outer.clone(),
            tolerates_failure: parent.tolerates_failure,
            search_trial: task.own_trial.clone().or_else(|| parent.search_trial.clone()),
            parameters: [&parent.parameters[..], &task.matrix_values].concat(),
            is_concurrent: parent.is_concurrent,
            repeats: [&parent.repeats[..], &task.repeats].concat(),
            resources: parent.resources.clone(),
            first_resources: parent.first_resources.clone(),
            has_unknown_state: parent.has_unknown_state.clone(),
            ..Self::default()
        }
    }

    /// Where the item `index` of `step` stands in the queue.
    pub fn position(&self, step: &Step, index: usize, lane: Lane) -> Position {
        let rank = self.rank.iter().copied().chain([step.index(), index]).collect();
        Position { step: step.index(), rank, lane, is_alone: false, may_reserve: false }
    }

    /// Records how `step` has ended, and returns whether its dependents may start.
    pub fn record(&self, plan: &Plan, step: &Step, completion: Completion) -> bool {
        self.record_lineage(plan, step, completion.fingerprint);
        if step.id().is_some() || step.group().is_some() {
            self.finished.borrow_mut().insert(step.index(), completion.finished);
        }
        completion.passed
    }

    pub fn mark_failed(&self) {
        self.with_parents().for_each(|branch| branch.has_failed.set(true));
    }

    pub fn mark_tolerated_failure(&self) {
        let tolerant = self.with_parents().take_while(|branch| branch.tolerates_failure);
        tolerant.for_each(|branch| branch.has_tolerated_failure.set(true));
    }

    /// This branch, and then the enclosing branches.
    pub fn with_parents(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |branch| branch.parent.as_deref())
    }

    /// How the step with `index` ended. A step that never began counts as skipped.
    pub fn outcome_of(&self, index: usize) -> Finished {
        let finished =
            self.with_parents().find_map(|branch| branch.finished.borrow().get(&index).cloned());
        finished.unwrap_or(Finished::Skipped)
    }

    /// The layers of `state` that `step` sees, lowest first. They are its own playbook's.
    pub fn state_for(&self, step: &Step) -> Vec<Arc<Layer>> {
        let first = step.within().map_or(0, |index| index + 1);
        let mut layers =
            self.parent.as_ref().map_or_else(Vec::new, |parent| parent.state_for(step));
        layers.extend(
            self.state
                .borrow()
                .iter()
                .filter(|(number, _)| (first..step.number).contains(number))
                .map(|(_, layer)| Arc::clone(layer)),
        );
        layers
    }
}

/// The run so far, as one step may see it.
pub(super) struct StepView<'a, 's> {
    pub scheduler: &'a Scheduler<'s>,
    pub branch: &'a Branch,
    pub step: &'a Step,
    /// Describes the task that the output of a secret's command is attributed to.
    pub describe: &'a dyn Fn() -> Arc<TaskInfo>,
}

impl RunHistory for StepView<'_, '_> {
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        let plan = self.scheduler.plan;
        if root == Root::Secrets {
            return self
                .scheduler
                .secrets
                .value(
                    plan.secret(self.step, key, span)?,
                    self.scheduler.options.dry || self.step.role == Role::Unselected,
                )
                .map(|value| Some(Node::new_text(span, &value)));
        }
        let Some(index) = plan.visible_step(self.step, root, key, span)? else {
            let failed = self
                .branch
                .with_parents()
                .find_map(|branch| branch.run_failed.get())
                .filter(|_| !self.scheduler.options.dry)
                .ok_or(Unresolved::Unknown)?;
            return Ok(Some(Node::new_text(span, if failed { "failed" } else { "ok" })));
        };
        match (root, self.branch.outcome_of(index)) {
            (Root::Status, _)
                if self
                    .branch
                    .with_parents()
                    .any(|branch| branch.failed_since.borrow().contains(&index)) =>
            {
                Ok(Some(Node::new_text(span, "failed")))
            }
            (Root::Status, finished) => {
                Ok(Some(Node::new_text(span, finished.status().ok_or(Unresolved::Unknown)?)))
            }
            (_, Finished::Ok(result) | Finished::Failed(result)) => {
                let outdated =
                    self.branch.lineage_of(index).and_then(|lineage| lineage.own.outdated);
                if let Some(why) = outdated.filter(|_| self.step.role == Role::Runs) {
                    let id = plan.steps[index].id().unwrap_or(key);
                    let warning = format!(
                        "the result of `{key}` is out of date: {why}; add `--step {id}` to make it anew"
                    );
                    self.warn(warning, self.step.span());
                }
                Ok(Some(result))
            }
            (_, Finished::Skipped | Finished::Pruned) => Err(Unresolved::Skipped(key.into())),
            (_, Finished::Absent) if !self.scheduler.options.dry => {
                let failure = Failure::new(
                    Fault::Usage,
                    format!("it needs the result of `{key}`, which no earlier run has left"),
                );
                Err(Diagnostic::from(failure.hint(format!(
                    "run that step too, with `--step {}`",
                    plan.steps[index].id().unwrap_or(key)
                )))
                .at(span)
                .into())
            }
            (_, Finished::Absent | Finished::Unknown) => Err(Unresolved::Unknown),
        }
    }

    fn names(&self, _: Root) -> Vec<String> {
        self.scheduler.plan.visible_ids(self.step)
    }

    fn missing_result_is_null(&self, id: &str) -> bool {
        let plan = self.scheduler.plan;
        let made_no_result = |index| {
            matches!(self.branch.outcome_of(index).status(), Some("failed" | "skipped" | "pruned"))
        };
        self.step.is_final && plan.index_seen_from(self.step, id).is_some_and(made_no_result)
    }

    fn warn(&self, warning: String, span: &Span) {
        let warning = format!("{span}: {warning}");
        if self.scheduler.warned.borrow_mut().insert(warning.clone()) {
            tracing::warn!("{warning}");
        }
    }

    async fn fetch_secret(&self, name: &str) -> Result<(), Unresolved> {
        let secret = self.scheduler.plan.secret(self.step, name, self.step.span())?;
        self.scheduler.secrets.fetch(secret, self.scheduler, &(self.describe)()).await
    }
}
