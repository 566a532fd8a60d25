//! A step that has several items, from the expansion of its matrix to its combined result.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use playbook_format::spec::Grid;
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::Value;

use super::Scheduler;
use super::branch::{Branch, Finished};
use super::graph::Work;
use super::queue::{Position, TaskId};
use super::reuse::{Fingerprint, Report};
use super::search::{Point, Search};
use super::task::{Completion, Task};
use crate::plan::Step;

/// A step with a matrix, a group or a fork, in one branch.
pub struct Expansion {
    pub branch: Rc<Branch>,
    /// The index of the step.
    pub step: usize,
    /// The entry that ends the step.
    pub close: Cell<Option<TaskId>>,
    pub grid: RefCell<Grid>,
    /// How each item has ended, with its index.
    items: RefCell<Vec<(usize, Completion)>>,
    /// How the step has ended, if that does not follow from its items.
    pub whole: RefCell<Option<Completion>>,
    /// For a search, the values of each item so far, by index. They take the place of `grid`.
    pub points: RefCell<HashMap<usize, Point>>,
    /// The index of each item of a search that takes the outcome of another, with the other's index.
    pub repeats: RefCell<Vec<(usize, usize)>>,
    /// The step's search, while that is going on.
    pub search: RefCell<Option<Rc<Search>>>,
    /// For a search, its `minimize` or `maximize`. Each trial's entry repeats that for `best`.
    goal: RefCell<Option<Entry>>,
    /// Whether the step has failed, whatever its items have done.
    has_failed: Cell<bool>,
    /// For a fork, the lists under `resource`.
    pub resources: RefCell<Vec<Entry>>,
    /// For a fork, how many branches have begun.
    pub branches_begun: Cell<usize>,
}

impl Expansion {
    pub fn new(branch: &Rc<Branch>, step: &Step) -> Self {
        Self {
            branch: Rc::clone(branch),
            step: step.index(),
            close: Cell::new(None),
            grid: RefCell::default(),
            items: RefCell::default(),
            whole: RefCell::new(Some(Completion::not_started())),
            points: RefCell::default(),
            repeats: RefCell::default(),
            search: RefCell::default(),
            goal: RefCell::default(),
            has_failed: Cell::new(false),
            resources: RefCell::default(),
            branches_begun: Cell::new(0),
        }
    }

    pub fn task<'a>(&'a self, step: &'a Step, index: usize) -> Task<'a> {
        match self.points.borrow().get(&index) {
            Some(point) => Task { index, ..Task::at(&self.branch, step, point) },
            None => Task::new(&self.branch, step, &self.grid.borrow(), index),
        }
    }

    /// Records a failure of the step that is none of an item, and returns whether it is tolerated.
    pub fn fail(&self, completion: Completion) -> bool {
        let passed = completion.passed;
        self.has_failed.set(true);
        if let Some(whole) = &mut *self.whole.borrow_mut() {
            *whole = completion;
        }
        passed
    }

    /// Records how an item has ended, and returns whether it has passed.
    pub fn record(&self, index: usize, completion: Completion) -> bool {
        let passed = completion.passed;
        self.items.borrow_mut().push((index, completion));
        passed
    }

    fn fingerprint(&self, step: &Step, items: &[(usize, Completion)]) -> Fingerprint {
        let each =
            items.iter().map(|(index, item)| (self.task(step, *index).item(), &item.fingerprint));
        Fingerprint::of_all(&each.collect::<Vec<_>>())
    }

    /// The list of `{matrix, status, result}` that later steps see.
    fn combine(&self, step: &Step, items: &[(usize, Completion)]) -> Finished {
        let span = step.span();
        let describe = |(index, item): &(usize, Completion)| {
            let result = match &item.finished {
                Finished::Ok(result) | Finished::Failed(result) => result.clone(),
                _ => Node::from_value(span, &Value::Null),
            };
            let fields = [
                ("matrix", Node::new_map(span, self.task(step, *index).matrix_values)),
                ("status", Node::new_text(span, item.finished.status().unwrap_or_default())),
                ("result", result),
            ];
            let metrics = match (self.points.borrow().get(index), &item.finished) {
                (Some(point), Finished::Ok(result)) => point.metrics(step, result),
                _ => None,
            };
            let fields = fields.into_iter().chain(metrics.map(|metrics| ("metrics", metrics)));
            let entries = fields.map(|(name, value)| Entry::named(name, value));
            Node::new_map(span, entries.chain(self.goal.borrow().clone()))
        };
        let list =
            || Node::new_list(span, items.iter().filter(|_| step.id().is_some()).map(describe));
        let any =
            |holds: fn(&Finished) -> bool| items.iter().any(|(_, item)| holds(&item.finished));
        if any(|item| matches!(item, Finished::Unknown)) {
            Finished::Unknown
        } else if self.has_failed.get() || any(|item| matches!(item, Finished::Failed(_))) {
            Finished::Failed(list())
        } else if items.is_empty() || any(|item| matches!(item, Finished::Ok(_) | Finished::Pruned))
        {
            Finished::Ok(list())
        } else {
            items[0].1.finished.clone()
        }
    }
}

impl Scheduler<'_> {
    /// Adds an entry for each item of the step. Returns false if the step has failed already.
    pub(super) async fn open(&self, expansion: &Rc<Expansion>) -> bool {
        let Expansion { branch, .. } = &**expansion;
        let step = &self.plan.steps[expansion.step];
        if step.is_fork() {
            return self.open_fork(expansion).await;
        }
        let grid = match self.matrix(branch, step).await {
            Ok(grid) => grid,
            Err(completion) => return expansion.whole.borrow_mut().insert(completion).passed,
        };
        // A shell opens on one of the search's examples.
        if let Some(search) = grid.search().filter(|_| !self.plan.mode.shell).cloned() {
            let direction = if search.maximizes { "maximize" } else { "minimize" };
            let objective = Node::new_text(step.span(), search.objective.as_str());
            expansion.goal.replace(Some(Entry::named(direction, objective)));
            return Box::pin(self.open_search(expansion, search)).await;
        }
        let count = grid.len();
        if step.has_matrix() {
            self.report(Report::Items { step: step.number, count }, branch);
        }
        expansion.grid.replace(grid);
        expansion.whole.take();
        let entries: Vec<_> = (0..count).map(|index| self.add_item(expansion, index)).collect();
        self.delay(expansion.close.get(), &entries);
        true
    }

    /// Adds the entry for an item whose values are known.
    pub(super) fn add_item(&self, expansion: &Rc<Expansion>, index: usize) -> TaskId {
        let step = &self.plan.steps[expansion.step];
        let position = self.position_of_item(expansion, index);
        let work = if step.is_group() { Work::EnterItem } else { Work::Task };
        self.add(position, work(Rc::clone(expansion), index), &[])
    }

    pub(super) fn position_of_item(&self, expansion: &Expansion, index: usize) -> Position {
        let step = &self.plan.steps[expansion.step];
        if step.is_group() {
            self.item_position(&expansion.branch, step, index)
        } else {
            self.task_position(&expansion.branch, step, index)
        }
    }

    /// Records the step's outcome in its branch.
    pub(super) fn close(&self, expansion: &Expansion) {
        let step = &self.plan.steps[expansion.step];
        let mut items = expansion.items.take();
        items.sort_by_key(|(index, _)| *index);
        let repeated = expansion.repeats.take().into_iter().filter_map(|(index, first)| {
            let position = items.binary_search_by_key(&first, |(index, _)| *index).ok()?;
            let mut points = expansion.points.borrow_mut();
            let reported = points.get(&first).and_then(|point| point.reported.clone());
            points.entry(index).and_modify(|point| point.reported = reported);
            Some((index, items[position].1.clone()))
        });
        let mut repeated: Vec<_> = repeated.collect();
        items.append(&mut repeated);
        items.sort_by_key(|(index, _)| *index);
        let completion = match expansion.whole.take() {
            Some(whole) => whole,
            None if step.is_group() && !step.has_matrix() => items.swap_remove(0).1,
            None => Completion {
                finished: if step.is_fork() {
                    expansion.branch.outcome_of(expansion.step)
                } else {
                    expansion.combine(step, &items)
                },
                passed: items.iter().all(|(_, item)| item.passed),
                fork: None,
                fingerprint: expansion.fingerprint(step, &items),
            },
        };
        expansion.branch.record(self.plan, step, completion);
    }
}
