//! A step whose items a sampler chooses. Each item is a trial, and is proposed only once it has a
//! slot, so that the sampler knows as much as it can.

mod curve;
mod objective;
mod pruning;
mod recalled;
mod repeats;
mod sampler;
mod trial;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, count};
use playbook_format::spec;
use playbook_format::spec::Grid;
use playbook_protocol::{Digest, Level};

use self::objective::Metric;
use self::repeats::{Original, shares_files};
use self::sampler::SharedSampler;
pub use self::trial::{Point, Trial};
use super::Scheduler;
use super::expansion::Expansion;
use super::graph::Work;
use super::queue::Lane;
use super::reuse::Report;
use super::task::{Completion, Ending, Task};
use crate::plan::{Role, Step};
use crate::store::{StoredTrial, TrialFile, TrialStatus, short_name};

/// A trial that has failed in this many runs is replaced, since its values may be the cause.
const MAX_FAILURES: u32 = 2;

/// A search that is going on.
pub struct Search {
    spec: Arc<spec::Search>,
    metric: Metric,
    expansion: Weak<Expansion>,
    sampler: SharedSampler,
    file: TrialFile,
    /// See `StoredTrial::settings`.
    settings: String,
    /// The trials of an earlier run that this search goes on from, which are its first items.
    kept: Vec<StoredTrial>,
    /// The metrics of all earlier trials, by their values. A reused task reports none.
    earlier: HashMap<(String, usize), StoredTrial>,
    /// The numbers of the earlier trials that are still recorded.
    taken_numbers: HashSet<u32>,
    next_number: Cell<u32>,
    /// For the values of each trial so far, the `repeat` of the next trial that has them.
    repeats: RefCell<HashMap<String, usize>>,
    /// Whether trials with equal values generate the same files, so that only one of them runs.
    shares_files: bool,
    /// If `shares_files`, the trial that runs for each set of values.
    originals: RefCell<HashMap<String, Original>>,
    /// How many trials may be unfinished at once.
    width: usize,
    /// Whether trials wait for resources. A trial that waited with its values chosen would miss the
    /// results that come meanwhile, so only one does.
    is_staggered: bool,
    /// The item that has yet to start its code, if `is_staggered`.
    starting: Cell<Option<usize>>,
    added: Cell<usize>,
    unfinished: RefCell<HashSet<usize>>,
    /// Whether no more trials are to begin.
    is_over: Cell<bool>,
    /// The best objective so far, with the values of its trial as a label has them.
    best: RefCell<Option<(f64, String)>>,
}

impl StoredTrial {
    fn is_finished(&self) -> bool {
        matches!(self.status, Some(TrialStatus::Ok | TrialStatus::Pruned))
    }

    fn last_value(&self) -> Option<f64> {
        self.last.as_ref()?.parse().ok()
    }

    fn is_given_up(&self) -> bool {
        self.failures >= MAX_FAILURES
    }
}

impl Search {
    fn may_add(&self) -> bool {
        let index = self.added.get();
        let unfinished = self.unfinished.borrow();
        // A new trial is to learn from all that an earlier run has finished.
        let is_kept = |index: &usize| self.kept.get(*index).is_some_and(StoredTrial::is_finished);
        !self.is_over.get()
            && !self.sampler.has_failed()
            && index < self.spec.trials
            && unfinished.len() < self.width
            && self.starting.get().is_none()
            && (index < self.kept.len() || !unfinished.iter().any(is_kept))
    }

    fn new_number(&self) -> u32 {
        let free =
            (self.next_number.get()..u32::MAX).find(|free| !self.taken_numbers.contains(free));
        let number = free.unwrap_or_default();
        self.next_number.set(number + 1);
        number
    }
}

impl Scheduler<'_> {
    /// Adds the first trials of a search. Returns false if the step has failed already.
    pub(super) async fn open_search(
        &self,
        expansion: &Rc<Expansion>,
        spec: Arc<spec::Search>,
    ) -> bool {
        let step = &self.plan.steps[expansion.step];
        let whole = Task::new(&expansion.branch, step, &Grid::default(), 0);
        let end =
            |ending| expansion.whole.borrow_mut().insert(self.end_whole(&whole, ending)).passed;
        if let Some(ending) = whole.skipped_by_pruning() {
            return end(ending);
        }
        let name = short_name(&(whole.id(), &spec.objective));
        let stored = self.journal.borrow().trials(&name);
        let own_steps = || [step].into_iter().chain(self.plan.inside(step));
        let is_partial = own_steps().any(|step| step.role == Role::Unselected);
        if step.role == Role::Unselected || is_partial && !stored.is_empty() {
            return self.recall(expansion, &spec, &stored, None);
        }
        let plugin = match self.sampler_of(&whole).await {
            Ok(plugin) => plugin,
            Err(ending) => return end(ending),
        };
        let settings = sampler::settings_name(&plugin, &spec);
        let first = own_steps().find(|step| !step.is_group()).unwrap_or(step);
        // Without `--resume`, a step that can be up to date goes on only from an equal search.
        let may_be_up_to_date = ["sources", "generates"].iter().any(|key| {
            first.options().node.get(key).is_some_and(|globs| !globs.one_or_many().is_empty())
        });
        let goes_on = |trial: &&StoredTrial| {
            !self.options.force
                && (self.options.resume || may_be_up_to_date && trial.settings == settings)
        };
        let recorded = &stored.iter().filter(goes_on).cloned().collect::<Vec<_>>();
        if self.options.dry {
            return self.recall(expansion, &spec, recorded, Some(&plugin.name));
        }

        let seed = spec.seed.unwrap_or_else(|| self.random_seed(step, &name));
        let admitted = || recalled::admitted(&spec, recorded).map(|(trial, _)| trial);
        let given_up = admitted().filter(|trial| trial.is_given_up());
        let mut repeats = HashMap::new();
        for trial in recorded {
            let next: &mut usize = repeats.entry(trial.values.clone()).or_default();
            *next = (*next).max(trial.repeat + 1);
        }
        let (lane, _) = self.slots_for(first);
        let search = Rc::new(Search {
            metric: Metric::new(self.plan, step, &spec.objective),
            expansion: Rc::downgrade(expansion),
            sampler: SharedSampler::new(plugin, &spec.describe(seed), given_up),
            file: self.journal.borrow().begin_trials(&name, recorded),
            settings,
            kept: admitted()
                .filter(|trial| !trial.is_given_up())
                .take(spec.trials)
                .cloned()
                .collect(),
            // A repeat that was interrupted must not hide the metrics of its original.
            earlier: stored
                .iter()
                .chain(stored.iter().filter(|trial| trial.is_finished()))
                .map(|trial| ((trial.values.clone(), trial.repeat), trial.clone()))
                .collect(),
            taken_numbers: recorded.iter().map(|trial| trial.number).collect(),
            next_number: Cell::new(0),
            repeats: repeats.into(),
            shares_files: shares_files(self.plan, step),
            originals: RefCell::default(),
            width: own_steps().map(|step| self.slots_for(step).1).max().unwrap_or(1),
            is_staggered: lane == Lane::Local && first.options().may_reserve(),
            starting: Cell::new(None),
            added: Cell::new(0),
            unfinished: RefCell::default(),
            is_over: Cell::new(false),
            best: RefCell::default(),
            spec: Arc::clone(&spec),
        });
        self.report(Report::Items { step: step.number, count: spec.trials }, &expansion.branch);
        expansion.search.replace(Some(Rc::clone(&search)));
        self.add_trials(&search);
        true
    }

    /// Makes up a seed, and logs it so that the search can be repeated.
    fn random_seed(&self, step: &Step, name: &str) -> u32 {
        let digest = Digest::of(format!("{} {name}", self.plan.run().id()).as_bytes()).to_string();
        let seed = u32::from_str_radix(&digest[..6], 16).unwrap_or_default();
        self.events.log(
            None,
            Level::Info,
            &format!("Step {} searches with seed {seed}", step.number),
        );
        seed
    }

    /// Adds as many trials as may begin. Call this from an entry that the step's end waits for.
    fn add_trials(&self, search: &Rc<Search>) {
        let Some(expansion) = search.expansion.upgrade() else { return };
        while search.may_add() {
            let index = search.added.replace(search.added.get() + 1);
            search.unfinished.borrow_mut().insert(index);
            search.starting.set(search.is_staggered.then_some(index));
            let position = self.position_of_item(&expansion, index);
            let work = Work::Trial(Rc::clone(&expansion), index);
            let entry = self.dispatcher.change(|queue| queue.add(position, work));
            self.delay(expansion.close.get(), &[entry]);
        }
    }

    /// Lets the next trial begin, now that the item `index` no longer waits for resources.
    fn note_start(&self, search: &Rc<Search>, index: usize) {
        search.starting.set(search.starting.get().filter(|starting| *starting != index));
        self.add_trials(search);
    }

    /// Reports how a search has ended, if the step is one. Returns whether later steps may start.
    pub(super) fn close_search(&self, expansion: &Expansion) -> bool {
        let Some(search) = expansion.search.take() else { return true };
        let step = &self.plan.steps[expansion.step];
        let whole = Task::new(&expansion.branch, step, &Grid::default(), 0);
        let info = |message: String| self.events.log(None, Level::Info, &message);
        if let Some(failure) = search.sampler.failure() {
            let error = Diagnostic::from(failure).at(step.sampler_span());
            return expansion.fail(self.end_whole(&whole, Ending::Failed(error, None)));
        }
        let trials = expansion.points.borrow().len();
        if search.sampler.has_ended() && trials == 0 {
            let ending = Ending::Skipped("its sampler has proposed no trial".into());
            expansion.whole.replace(Some(self.end_whole(&whole, ending)));
        } else if search.sampler.has_ended() {
            let trials = count(trials, "trial");
            info(format!("The sampler of step {} ends the search after {trials}", step.number));
        }
        if let Some((value, label)) = search.best.take() {
            let objective = &search.spec.objective;
            let value = objective::rounded(value);
            info(format!(
                "The best trial of step {} has {objective}={value}, at{label}",
                step.number
            ));
        }
        true
    }

    /// Ends a search, or one of its trials, before any task of it has begun.
    fn end_whole(&self, task: &Task<'_>, ending: Ending) -> Completion {
        if task.step.is_group() {
            self.end_group(task, ending)
        } else {
            self.end(task, &self.describe(task, None), None, ending)
        }
    }
}
