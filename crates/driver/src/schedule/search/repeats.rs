//! Trials with equal values in a search that generates files. They would overwrite each other's
//! files, so only the first one runs, and its repeats take its outcome.

use std::rc::Rc;

use super::Search;
use crate::plan::{Plan, Role, Step};
use crate::schedule::Scheduler;
use crate::schedule::expansion::Expansion;
use crate::schedule::task::Ending;
use crate::store::StoredTrial;

/// The first trial of this run that has certain values.
pub struct Original {
    index: usize,
    /// The trial's record and objective, once it has ended.
    outcome: Option<(StoredTrial, Option<f64>)>,
    /// The index and number of each repeat whose outcome the sampler has yet to learn.
    waiting: Vec<(usize, u32)>,
}

/// Whether two trials of the search `step` would generate the same files if their values were equal.
pub fn shares_files(plan: &Plan, step: &Step) -> bool {
    [step].into_iter().chain(plan.inside(step)).any(|step| {
        step.options().node.get("generates").is_some_and(|globs| !globs.one_or_many().is_empty())
    })
}

impl Scheduler<'_> {
    /// Returns whether the item `index` is a repeat, which then does not run. A repeat holds no slot
    /// while it waits, since its original may need that.
    pub(super) async fn follow_original(
        &self,
        expansion: &Expansion,
        search: &Rc<Search>,
        index: usize,
    ) -> bool {
        let trial = expansion.points.borrow().get(&index).and_then(|point| point.trial.clone());
        let Some(trial) = trial.filter(|_| search.shares_files) else { return false };
        let StoredTrial { values, number, .. } = trial.record.borrow().clone();
        let (first, outcome) = {
            let mut originals = search.originals.borrow_mut();
            let new = || Original { index, outcome: None, waiting: Vec::new() };
            let original = originals.entry(values).or_insert_with(new);
            if original.index == index {
                return false;
            }
            original.waiting.push((index, number));
            (original.index, original.outcome.clone())
        };
        self.repeat_item(expansion, index, first);
        if let Some((record, value)) = outcome {
            self.conclude_repeats(search, record, value).await;
        }
        self.note_start(search, index);
        true
    }

    /// Gives the item `index` the outcome of the item `first`.
    pub(super) fn repeat_item(&self, expansion: &Expansion, index: usize, first: usize) {
        let step = &self.plan.steps[expansion.step];
        if step.role == Role::Runs {
            let ending = Ending::Skipped("it repeats a trial, and takes its outcome".into());
            self.end_whole(&expansion.task(step, index), ending);
        }
        expansion.repeats.borrow_mut().push((index, first));
    }

    /// Ends the repeats that wait for the trial of `record`, and keeps its outcome for later ones.
    pub(super) async fn conclude_repeats(
        &self,
        search: &Search,
        record: StoredTrial,
        value: Option<f64>,
    ) {
        let waiting = search.originals.borrow_mut().get_mut(&record.values).map(|original| {
            original.outcome = Some((record.clone(), value));
            std::mem::take(&mut original.waiting)
        });
        for (index, number) in waiting.unwrap_or_default() {
            self.conclude(search, index, &StoredTrial { number, ..record.clone() }, value).await;
        }
    }
}
