//! The life of a task, from its place in the queue to its ending.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use playbook_format::diagnostic::Diagnostic;
use playbook_format::expression::Unresolved;
use playbook_format::spec::Grid;
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Action, Cause, Delivery, Failure, Fault, Value};

use super::branch::{Branch, Finished};
use super::environments::EnvironmentKey;
use super::queue::TaskId;
use super::resources::Waits;
use super::reuse::Fingerprint;
use super::search::{Point, Trial};
use super::{Restored, Scheduler, TaskInfo};
use crate::plan::{Fork, Operation, ResolvedTask, Role, Step};
use crate::policy::Stage;
use crate::store::{TaskIdentity, short_name};

/// Why a dry run, which has no targets, omits a step.
pub const NEVER: &str = "it has the tag `never`, and is neither named nor needed";

/// What the graph needs to know of a task, or of all tasks of a step, that has ended.
#[derive(Clone)]
pub struct Completion {
    pub finished: Finished,
    /// Whether the step's dependents may start.
    pub passed: bool,
    pub fork: Option<Fork>,
    pub fingerprint: Fingerprint,
}

impl Completion {
    /// The step is no part of the run, and has no record.
    pub fn omitted() -> Self {
        let fingerprint = Fingerprint::of_label("skipped");
        Self { finished: Finished::Skipped, passed: true, fork: None, fingerprint }
    }

    /// The end of a task that a failure or a signal has kept from starting.
    pub fn not_started() -> Self {
        Self {
            finished: Finished::Skipped,
            passed: false,
            fork: None,
            fingerprint: Fingerprint::default(),
        }
    }

    /// The end of a trial that its sampler has stopped.
    pub fn pruned() -> Self {
        let fingerprint = Fingerprint::of_label("pruned");
        Self { finished: Finished::Pruned, passed: true, fork: None, fingerprint }
    }

    /// The end of a step that was not chosen, and whose items are not known.
    pub fn absent() -> Self {
        Self {
            finished: Finished::Absent,
            passed: true,
            fork: None,
            fingerprint: Fingerprint::of_label("absent"),
        }
    }
}

/// A task, which is one step for one item, while the scheduler works on it.
pub struct Task<'a> {
    pub branch: &'a Rc<Branch>,
    pub step: &'a Step,
    /// The item's position in the step's grid.
    pub index: usize,
    /// The task's value for each axis of the step's matrix.
    pub matrix_values: Vec<Entry>,
    /// For each matrix value, how often its axis has had that value before.
    pub repeats: Vec<usize>,
    /// Whether the step's matrix has other tasks too.
    pub has_siblings: bool,
    /// How many items the step's grid has. A search has none.
    pub grid_size: usize,
    /// The trial that the task is, if its step is a search. See `Task::trial`.
    pub own_trial: Option<Rc<Trial>>,
    /// The task's entry in the queue. `None` for a task that is only described.
    pub queued_as: Option<TaskId>,
    pub began: Instant,
    pub waits: Waits,
    /// The task's fingerprint, which is set once the task has a key.
    pub fingerprint: Cell<Option<Fingerprint>>,
    /// Whether the task's output is kept for the shared cache.
    pub is_transcribed: Cell<bool>,
    pub restored: Cell<Option<Box<Restored>>>,
    pub environment: RefCell<EnvironmentKey>,
}

/// How a task has ended.
pub enum Ending {
    /// The task's result and, if that result was reused, the reason.
    Returned(Value, Option<&'static str>),
    /// The task is ready in the background. Its record is written when it ends.
    InBackground,
    Skipped(String),
    /// Why a sampler has stopped the task.
    Pruned(String),
    /// In a dry run: why the task would run.
    Planned(String),
    /// In a dry run: why the task may run.
    Unsure(String),
    Failed(Diagnostic, Option<Cause>),
}

impl From<Failure> for Ending {
    fn from(failure: Failure) -> Self {
        let cause = failure.cause.clone();
        Self::Failed(failure.into(), cause)
    }
}

impl From<Unresolved> for Ending {
    fn from(unresolved: Unresolved) -> Self {
        match unresolved {
            // An error during the run fails the step. Only one found ahead of the run makes the
            // playbook invalid.
            Unresolved::Error(error) if error.fault == Some(Fault::Invalid) => {
                Self::Failed(error.fault(Fault::Step), None)
            }
            Unresolved::Error(error) => Self::Failed(*error, None),
            Unresolved::Skipped(id) => {
                Self::Skipped(format!("it uses the result of `{id}`, which was skipped"))
            }
            Unresolved::Unknown | Unresolved::Need(_) => {
                Self::Unsure("it depends on what is known only in the run".into())
            }
        }
    }
}

impl<'a> Task<'a> {
    /// The task for combination number `index` of `grid`.
    pub fn new(branch: &'a Rc<Branch>, step: &'a Step, grid: &Grid, index: usize) -> Self {
        Self {
            branch,
            step,
            index,
            matrix_values: grid.combination(index),
            repeats: grid.repeats(index),
            has_siblings: grid.len() > 1,
            grid_size: grid.len(),
            own_trial: None,
            queued_as: None,
            began: Instant::now(),
            waits: Waits::default(),
            fingerprint: Cell::new(None),
            is_transcribed: Cell::new(false),
            restored: Cell::new(None),
            environment: RefCell::default(),
        }
    }

    /// The task for an item of a search.
    pub fn at(branch: &'a Rc<Branch>, step: &'a Step, point: &Point) -> Self {
        Self {
            matrix_values: point.values.clone(),
            repeats: vec![point.repeat],
            has_siblings: true,
            own_trial: point.trial.clone(),
            ..Self::new(branch, step, &Grid::default(), 0)
        }
    }

    /// The time from which the task's duration counts, which leaves out its waits for other tasks.
    pub fn timed_from(&self) -> Instant {
        self.began + self.waits.time()
    }

    /// The index of each group and fork around the task, and then of its step, each with its item.
    pub fn place(&self) -> Vec<usize> {
        [&self.branch.rank[..], &[self.step.index(), self.index]].concat()
    }

    /// The id that the journal knows the task by, which is the same in every run.
    pub fn id(&self) -> String {
        self.name_with(&self.step.key)
    }

    /// A short name for the task's item. It is empty outside a sweep.
    pub fn item(&self) -> String {
        if self.matrix_values.is_empty() && self.branch.parameters.is_empty() {
            String::new()
        } else {
            self.name_with("")
        }
    }

    pub fn identity(&self) -> TaskIdentity {
        TaskIdentity {
            id: self.id(),
            step: self.step.key.clone(),
            number: self.step.number,
            item: self.item(),
        }
    }

    fn name_with(&self, step: &str) -> String {
        let values = self.branch.parameters.iter().chain(&self.matrix_values);
        let parameters: Vec<_> =
            values.map(|entry| (entry.name(), entry.value.label().spelled())).collect();
        let repeats = [&self.branch.repeats[..], &self.repeats].concat();
        if repeats.iter().any(|count| *count > 0) {
            return short_name(&(step, parameters, repeats));
        }
        short_name(&(step, parameters))
    }
}

impl Scheduler<'_> {
    pub(super) async fn execute(&self, task: Task<'_>) -> Completion {
        let resolved = match task.step.role {
            _ if task.branch.is_abandoned() => return Completion::not_started(),
            Role::Unselected => return Box::pin(self.load_earlier_result(&task)).await,
            Role::Omitted if self.options.dry => Err(Ending::Skipped(NEVER.into())),
            Role::Omitted => return Completion::omitted(),
            Role::Skipped(flag) => {
                task.fingerprint.set(Some(Box::pin(self.left_out_fingerprint(&task)).await));
                Err(Ending::Skipped(format!("{flag} leaves it out")))
            }
            Role::Runs => match task.skipped_by_pruning() {
                Some(ending) => Err(ending),
                None => self.resolve(&task, &task.branch.resources).await,
            },
        };
        let mut resolved = match resolved {
            Ok(resolved) => resolved,
            Err(ending) => return self.end(&task, &self.describe(&task, None), None, ending),
        };
        let info = self.describe(&task, Some(&resolved));
        if let Err(refusal) = self.plan.require_pins(task.step, &resolved) {
            return self.end(&task, &info, Some(&resolved), refusal.into());
        }
        if self.plan.has_admission(task.step)
            && let Err(refusal) = Box::pin(self.admit(&task, &resolved)).await
        {
            return self.end(&task, &info, Some(&resolved), refusal.into());
        }
        let mut fork = None;
        let ending = match &resolved.operation {
            _ if !resolved.is_known => Unresolved::Unknown.into(),
            Some(Operation::Job(action)) => {
                let ending = self.run_job(&task, &info, &resolved, action).await;
                let Some(ending) = ending else { return Completion::not_started() };
                self.note_built_image(action, &info, &ending);
                task.require_objective(ending)
            }
            _ => {
                // A failure may abandon the item's pass, which must leave no task unended.
                let is_tentative = task.branch.doubtful_pass().is_some();
                if !is_tentative {
                    self.events.task_start(&info);
                }
                let done = match resolved.operation.take() {
                    Some(Operation::Fork(planned)) => self
                        .count_tasks(planned.grid.len() * self.plan.after(task.step).len())
                        .map(|()| fork = Some(planned)),
                    Some(Operation::Vars(path)) => self.load_state(&task, &path),
                    Some(Operation::Log(logging)) if !self.options.dry => {
                        Box::pin(self.change_log(&logging, &info)).await.map_err(Ending::from)
                    }
                    Some(Operation::Exit(code)) => {
                        self.exit(&task, code);
                        Ok(())
                    }
                    _ => Ok(()),
                };
                if is_tentative && (done.is_ok() || self.begin_work(&task)) {
                    self.events.task_start(&info);
                }
                done.err().unwrap_or(Ending::Returned(Value::Null, None))
            }
        };
        Completion { fork, ..self.end(&task, &info, Some(&resolved), ending) }
    }

    /// Tells the policy of the image that a task has made on this machine's usual engine. The id
    /// comes from the result, which is all that a reused build has.
    fn note_built_image(&self, action: &Action, info: &TaskInfo, ending: &Ending) {
        let engine = match action {
            Action::Deliver(Delivery::Build(build)) => &build.host,
            Action::Deliver(Delivery::Save(commit)) => &commit.host,
            _ => return,
        };
        let Ending::Returned(result, _) = ending else { return };
        let result = Node::from_value(&info.span, result);
        if let Some((name, id)) = result.get_text("image").zip(result.get_text("id"))
            && engine.is_none()
            && info.machine().is_none()
        {
            self.plan.policy.note_built_image(name, id);
        }
    }

    /// Asks the admission plugins whether the task may start. Only a dry run has unknown values.
    async fn admit(&self, task: &Task<'_>, resolved: &ResolvedTask) -> Result<(), Failure> {
        let stage = if self.options.dry { Stage::Check } else { Stage::Start };
        let is_partial = !resolved.is_known || task.branch.has_unknown_state.get();
        let asked = self.plan.admit(task.step, resolved, stage, is_partial && self.options.dry);
        Ok(self
            .jobs
            .unless_stopped(asked)
            .await
            .ok_or_else(|| Failure::step("it was stopped"))??)
    }
}
