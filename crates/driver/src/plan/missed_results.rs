//! Finds the results of `never` steps without which a step that the command line names cannot run.
//! Any other step that lacks such a result is just skipped.

use std::collections::HashSet;

use playbook_format::diagnostic::Diagnostic;

use super::{Plan, Role, Step};

impl Plan {
    /// Fills `missed_results` for the steps with the `named` indices.
    pub(super) fn find_missed_results(&mut self, named: &[usize]) {
        let named: Vec<_> = named.iter().map(|index| &self.steps[*index]).collect();
        // Inside a named group, a `never` step has the same effect as in a whole playbook.
        let is_inside =
            |index: usize| named.iter().any(|step| (step.number..step.end()).contains(&index));
        let mut pending: Vec<_> =
            named.iter().flat_map(|step| self.with_groups(step).chain(self.inside(step))).collect();
        let mut seen = HashSet::new();
        let mut missed = HashSet::new();
        while let Some(step) = pending.pop() {
            if step.role != Role::Runs || step.is_final || !seen.insert(step.index()) {
                continue;
            }
            for index in self.results_used_by(step) {
                let other = &self.steps[index];
                if other.role != Role::Omitted {
                    pending.push(other);
                } else if !is_inside(index) || named.iter().any(|it| it.number == step.number) {
                    missed.insert((step.index(), index));
                }
            }
        }
        self.missed_results = missed;
    }

    /// The error for a `step` that lacks the result `steps.ID`, if that is such a result.
    pub fn missed_result(&self, step: &Step, id: &str) -> Option<Diagnostic> {
        let index = self.index_seen_from(step, id)?;
        if !self.missed_results.contains(&(step.index(), index)) {
            return None;
        }
        let other = &self.steps[index];
        let id = other.id().unwrap_or(id);
        let message =
            format!("this step uses the result of `{id}`, which the tag `never` leaves out");
        let error = Diagnostic::error(step.span(), message)
            .label(format!("name `{id}` on the command line too, or list it under `needs`"));
        Some(error.related(other.span(), format!("`{id}`")))
    }
}
