//! The life of a trial: getting its values, and telling the sampler how it has ended.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use playbook_format::context::json;
use playbook_format::spec::Grid;
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Failure, Value};
use tokio::sync::watch;

use super::curve::Curve;
use super::{Search, objective};
use crate::plan::Step;
use crate::schedule::branch::{Branch, Finished};
use crate::schedule::expansion::Expansion;
use crate::schedule::queue::TaskId;
use crate::schedule::task::{Completion, Ending, Task};
use crate::schedule::{Scheduler, Status, TaskInfo, TaskNote};
use crate::store::{StoredTrial, TrialStatus};

/// The values of one item of a search.
#[derive(Clone, Default)]
pub struct Point {
    pub values: Vec<Entry>,
    /// How many earlier items have the same values.
    pub repeat: usize,
    /// `None` for an item that is only recalled from an earlier run.
    pub trial: Option<Rc<Trial>>,
    /// The name of the objective with its last value in the metrics, once the trial has ended.
    pub reported: Option<(String, f64)>,
}

impl Point {
    /// The item for a trial of an earlier run, in a search that ranks by `objective`.
    pub(super) fn recalled(values: Vec<Entry>, trial: &StoredTrial, objective: &str) -> Self {
        let reported = trial.last_value().map(|value| (objective.into(), value));
        Self { values, repeat: trial.repeat, trial: None, reported }
    }

    /// A mapping with the objective, if the trial's `result` lacks it and its metrics have it.
    pub fn metrics(&self, step: &Step, result: &Node) -> Option<Node> {
        let (name, value) = self.reported.as_ref()?;
        let value = Node::from_value(step.span(), &Value::Float(*value));
        (!objective::is_in_result(name, result, step.is_group()))
            .then(|| Node::new_map(step.span(), [Entry::named(name, value)]))
    }
}

/// An item of a search that is going on.
pub struct Trial {
    pub(super) search: Rc<Search>,
    /// The item's position among those of this run.
    pub(super) index: usize,
    pub(super) record: RefCell<StoredTrial>,
    /// What an earlier run has recorded for the same values.
    pub(super) earlier: Option<StoredTrial>,
    /// Whether the trial goes on from an earlier run, and was not proposed in this one.
    pub(super) is_kept: bool,
    /// Whether the search itself is a step of a `finally`.
    pub(super) is_final: bool,
    pub(super) curve: RefCell<Curve>,
    /// Why the trial is pruned, once it is.
    pub(super) pruned: watch::Sender<Option<String>>,
    has_reused: Cell<bool>,
    has_failed: Cell<bool>,
    /// The result of the trial's one task, if that has failed only for want of an objective.
    pub unranked_result: Cell<Option<Value>>,
}

impl Trial {
    /// Notes how one of the trial's tasks has ended.
    pub fn note(&self, status: Status) {
        match status {
            Status::Reused => self.has_reused.set(true),
            Status::Failed(_) | Status::Tolerated => self.has_failed.set(true),
            _ => {}
        }
    }

    /// Takes over the earlier run's metrics, for a trial whose tasks have not had to run again.
    pub(super) fn recall_metrics(&self) {
        let mut record = self.record.borrow_mut();
        let has_none = record.last.is_none() && !record.is_last_lost;
        if let Some(earlier) = self.earlier.as_ref().filter(|_| has_none) {
            record.curve.clone_from(&earlier.curve);
            record.last.clone_from(&earlier.last);
            record.is_last_lost = earlier.is_last_lost;
        }
    }

    /// The trial's record, with its metrics so far.
    fn with_metrics(&self) -> Ref<'_, StoredTrial> {
        self.curve.borrow().write_to(&mut self.record.borrow_mut());
        if self.has_reused.get() {
            self.recall_metrics();
        }
        self.record.borrow()
    }

    fn objective(&self, result: &Node, is_group: bool) -> Result<f64, Failure> {
        objective::of_result(&self.search.spec.objective, result, is_group, &self.with_metrics())
    }
}

impl Task<'_> {
    /// Turns a success into a failure if the task is a trial, and has no objective to be ranked by.
    pub fn require_objective(&self, ending: Ending) -> Ending {
        let (Some(trial), Ending::Returned(result, reused)) = (&self.own_trial, &ending) else {
            return ending;
        };
        trial.has_reused.set(reused.is_some());
        match trial.objective(&Node::from_value(self.step.span(), result), false) {
            Ok(_) => ending,
            Err(failure) => {
                trial.unranked_result.set(Some(result.clone()));
                failure.into()
            }
        }
    }
}

impl Scheduler<'_> {
    /// Gives the history the objective that a task of a trial has logged, and that its `result`
    /// lacks. A task that `is_reused` has logged it in an earlier run.
    pub(in crate::schedule) fn note_objective(
        &self,
        task: &Task<'_>,
        info: &TaskInfo,
        result: &Node,
        is_reused: bool,
    ) {
        let Some(trial) = task.trial() else { return };
        let id = task.id();
        let value = if is_reused {
            trial.earlier.as_ref().and_then(|earlier| earlier.last_of_tasks.get(&id)?.parse().ok())
        } else {
            trial.curve.borrow().last_of(task.queued_as)
        };
        let Some(value) = value else { return };
        trial.record.borrow_mut().last_of_tasks.insert(id, format!("{value:?}"));
        let name = &trial.search.metric.path;
        if !objective::is_in_result(name, result, false) {
            self.frontend.observer.note(info, TaskNote::Objective { name, value });
        }
    }

    /// Runs the item `index` of a search, or for a group adds its steps.
    pub(in crate::schedule) async fn run_trial(
        &self,
        expansion: &Rc<Expansion>,
        index: usize,
        entry: TaskId,
    ) -> bool {
        let step = &self.plan.steps[expansion.step];
        let Some(search) = expansion.search.borrow().clone() else { return false };
        let goes_on = || self.may_start(step) && !expansion.branch.is_abandoned();
        let has_begun = goes_on() && self.begin_trial(expansion, &search, index).await;
        if !has_begun || !goes_on() {
            search.is_over.set(true);
            return goes_on();
        }
        expansion.whole.take();
        if Box::pin(self.follow_original(expansion, &search, index)).await {
            return true;
        }
        if step.is_group() {
            return Box::pin(self.enter_item(expansion, index, false)).await;
        }
        let completion = self.run_task(expansion.task(step, index), entry).await;
        self.end_item(expansion, index, completion).await
    }

    /// Gives the item `index` its values. Returns false if there are none.
    async fn begin_trial(&self, expansion: &Expansion, search: &Rc<Search>, index: usize) -> bool {
        let step = &self.plan.steps[expansion.step];
        let kept = search.kept.get(index);
        let recalled = match kept {
            Some(kept) => Box::pin(self.kept_values(expansion, search, kept)).await,
            None => None,
        };
        let is_kept = recalled.is_some();
        let (values, record) = if let Some((values, kept)) = recalled.zip(kept) {
            let StoredTrial { number, repeat, failures, .. } = *kept;
            let record = StoredTrial { values: kept.values.clone(), ..StoredTrial::default() };
            (values, StoredTrial { number, repeat, failures, ..record })
        } else {
            let number = kept.map_or_else(|| search.new_number(), |outdated| outdated.number);
            let Some(values) = search.sampler.propose(self, &search.spec, number).await else {
                return false;
            };
            let record = search.new_record(number, &values, kept);
            self.journal.borrow().record_trial(&search.file, &record);
            (values, record)
        };
        let repeat = record.repeat;
        let trial = Trial {
            search: Rc::clone(search),
            index,
            earlier: search.earlier.get(&(record.values.clone(), repeat)).cloned(),
            record: StoredTrial { settings: search.settings.clone(), ..record }.into(),
            is_kept,
            is_final: step.is_final,
            curve: RefCell::default(),
            pruned: watch::Sender::new(None),
            has_reused: Cell::new(false),
            has_failed: Cell::new(false),
            unranked_result: Cell::new(None),
        };
        let point = Point { values, repeat, trial: Some(Rc::new(trial)), reported: None };
        expansion.points.borrow_mut().insert(index, point);
        true
    }

    /// The values of a trial of an earlier run. `None` if the trial has finished and its code or
    /// inputs have changed since, so that the results which led to its values no longer hold.
    async fn kept_values(
        &self,
        expansion: &Expansion,
        search: &Search,
        kept: &StoredTrial,
    ) -> Option<Vec<Entry>> {
        let step = &self.plan.steps[expansion.step];
        let values = search.spec.values_of(&json::parse(&kept.values).ok()?).ok()?;
        let point = Point::recalled(values, kept, &search.spec.objective);
        let task = Task::at(&expansion.branch, step, &point);
        let has_changed = match self.plan.inside(step).first() {
            _ if !kept.is_finished() => false,
            None => self.has_changed(&task, &kept.stopped).await,
            Some(first) if first.is_group() || first.has_matrix() => false,
            Some(first) => {
                let Ok(arguments) = self.arguments(&task).await else { return Some(point.values) };
                let branch = Rc::new(Branch::of_item(&task, 0, arguments));
                let first = Task::new(&branch, first, &Grid::default(), 0);
                self.has_changed(&first, &kept.stopped).await
            }
        };
        (!has_changed).then_some(point.values)
    }

    /// Records how an item has ended, and returns whether it has passed. For a trial, the sampler
    /// learns of it, and the next one is added.
    pub(in crate::schedule) async fn end_item(
        &self,
        expansion: &Expansion,
        index: usize,
        mut completion: Completion,
    ) -> bool {
        let trial = expansion.points.borrow_mut().get_mut(&index).and_then(|at| at.trial.take());
        let Some(trial) = trial else { return expansion.record(index, completion) };
        let task = expansion.task(&self.plan.steps[expansion.step], index);
        let mut value = None;
        let status = match &completion.finished {
            _ if trial.is_pruned() && completion.passed => {
                completion = Completion::pruned();
                value = trial.with_metrics().last_value();
                TrialStatus::Pruned
            }
            Finished::Ok(result) => match trial.objective(result, task.step.is_group()) {
                Ok(found) => {
                    value = Some(found);
                    trial.search.note_value(found, &task.matrix_values);
                    TrialStatus::Ok
                }
                // The step that was to give the objective has failed, and that is tolerated.
                Err(_) if trial.has_failed.get() => TrialStatus::Failed,
                Err(failure) => {
                    trial.has_failed.set(true);
                    completion = self.end_whole(&task, failure.into());
                    TrialStatus::Failed
                }
            },
            Finished::Failed(_) => TrialStatus::Failed,
            _ => TrialStatus::Skipped,
        };
        let search = &trial.search;
        let mut record = StoredTrial { status: Some(status), ..trial.record.take() };
        trial.curve.borrow().write_to(&mut record);
        if let Some(point) = expansion.points.borrow_mut().get_mut(&index) {
            point.reported = record.last_value().map(|last| (search.spec.objective.clone(), last));
        }
        record.failures = match status {
            TrialStatus::Failed => record.failures + u32::from(trial.has_failed.get()),
            _ => 0,
        };
        // A trial that is cut short, by the run's end or by an outer item that begins again, stays
        // as it is recorded.
        let is_cut_short =
            !completion.passed && !trial.has_failed.get() && !self.may_start(task.step);
        if !is_cut_short && !expansion.branch.is_abandoned() {
            Box::pin(self.conclude(search, index, &record, value)).await;
            Box::pin(self.conclude_repeats(search, record, value)).await;
        }
        search.unfinished.borrow_mut().remove(&index);
        self.note_start(search, index);
        expansion.record(index, completion)
    }

    /// Records how the item `index` has ended, and tells the sampler.
    pub(super) async fn conclude(
        &self,
        search: &Search,
        index: usize,
        record: &StoredTrial,
        value: Option<f64>,
    ) {
        self.journal.borrow().record_trial(&search.file, record);
        search.sampler.tell(self, record, value).await;
        search.unfinished.borrow_mut().remove(&index);
    }
}

impl Search {
    /// The record of a trial that has just been proposed, in the place of `outdated` if there is one.
    fn new_record(
        &self,
        number: u32,
        values: &[Entry],
        outdated: Option<&StoredTrial>,
    ) -> StoredTrial {
        let values = Value::Map(values.iter().map(Entry::to_values).collect());
        let values = json::to_string(&values).unwrap_or_default();
        // Trials that share their files are one task to the journal, so any of them can be reused.
        let repeat = if self.shares_files {
            0
        } else if let Some(same) = outdated.filter(|outdated| outdated.values == values) {
            same.repeat
        } else {
            let mut repeats = self.repeats.borrow_mut();
            let next = repeats.entry(values.clone()).or_default();
            std::mem::replace(next, *next + 1)
        };
        let settings = self.settings.clone();
        StoredTrial { number, values, repeat, settings, ..StoredTrial::default() }
    }

    fn note_value(&self, value: f64, values: &[Entry]) {
        let mut best = self.best.borrow_mut();
        let beats = |other: f64| if self.spec.maximizes { value > other } else { value < other };
        if !value.is_nan() && best.as_ref().is_none_or(|(other, _)| beats(*other)) {
            let each = values
                .iter()
                .map(|entry| [" ", entry.name(), "=", &entry.value.label().spelled()].concat());
            *best = Some((value, each.collect()));
        }
    }
}
