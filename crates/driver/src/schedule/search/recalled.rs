//! A search whose sampler is not asked: in a dry run, and where `--step` leaves out the search or a
//! part of its group. Its items are the trials that an earlier run has recorded.

use std::collections::HashMap;
use std::rc::Rc;

use playbook_format::context::json;
use playbook_format::diagnostic::count;
use playbook_format::spec;
use playbook_format::yaml::Entry;

use super::Point;
use super::repeats::shares_files;
use crate::plan::Role;
use crate::schedule::Scheduler;
use crate::schedule::expansion::Expansion;
use crate::schedule::reuse::Report;
use crate::schedule::task::{Completion, Ending};
use crate::store::{StoredTrial, TrialStatus};

pub const PRUNED_EARLIER: &str = "the sampler has stopped it in an earlier run";

/// The trials of `stored` that lie in the search's space, each with its values.
pub fn admitted<'a>(
    spec: &'a spec::Search,
    stored: &'a [StoredTrial],
) -> impl Iterator<Item = (&'a StoredTrial, Vec<Entry>)> {
    stored
        .iter()
        .filter_map(|trial| Some((trial, spec.values_of(&json::parse(&trial.values).ok()?).ok()?)))
}

impl Scheduler<'_> {
    /// Adds the `stored` trials as the step's items. A dry run names the `sampler` that would
    /// propose the others.
    pub(super) fn recall(
        &self,
        expansion: &Rc<Expansion>,
        spec: &spec::Search,
        stored: &[StoredTrial],
        sampler: Option<&str>,
    ) -> bool {
        let step = &self.plan.steps[expansion.step];
        let kept = admitted(spec, stored).filter(|(trial, _)| !trial.is_given_up());
        let kept: Vec<_> = kept.take(spec.trials).collect();
        let known = kept.len();
        if known == 0 && sampler.is_none() {
            expansion.whole.replace(Some(Completion::absent()));
            return true;
        }
        expansion.whole.take();
        self.report(Report::Items { step: step.number, count: known }, &expansion.branch);
        let place = |index, point| {
            expansion.points.borrow_mut().insert(index, point);
            expansion.task(step, index)
        };
        let shares_files = shares_files(self.plan, step);
        let mut originals = HashMap::new();
        for (index, (trial, values)) in kept.into_iter().enumerate() {
            let task = place(index, Point::recalled(values, trial, &spec.objective));
            let first = *originals.entry(&trial.values).or_insert(index);
            if shares_files && first != index {
                self.repeat_item(expansion, index, first);
                continue;
            }
            if trial.status != Some(TrialStatus::Pruned) {
                self.delay(expansion.close.get(), &[self.add_item(expansion, index)]);
                continue;
            }
            if step.is_group() && step.role == Role::Runs {
                self.end_group(&task, Ending::Skipped(PRUNED_EARLIER.into()));
            } else if step.role == Role::Runs {
                self.end_whole(&task, Ending::Pruned(PRUNED_EARLIER.into()));
            }
            expansion.record(index, Completion::pruned());
        }
        if let Some(sampler) = sampler.filter(|_| known < spec.trials) {
            let trials =
                count(spec.trials - known, if known == 0 { "trial" } else { "more trial" });
            let ending = Ending::Planned(format!("`{sampler}` proposes {trials}"));
            expansion.record(known, self.end_whole(&place(known, Point::default()), ending));
        }
        true
    }
}
