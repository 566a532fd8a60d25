//! Which step waits for which.

use std::collections::HashSet;

use playbook_format::diagnostic::{Diagnostic, Diagnostics, did_you_mean};

use super::Plan;

impl Plan {
    /// Gives each step its edges. `steps` and `finally` are two graphs, one after the other.
    pub(super) fn connect(&mut self, problems: &mut Diagnostics) {
        // For each step, the index of its last hook. A step that needs it waits for that hook.
        let mut last: Vec<_> = (0..self.steps.len()).collect();
        for index in 0..self.steps.len() {
            for anchor in self.anchors(index) {
                last[anchor] = last[anchor].max(index);
            }
        }
        for part in [0..self.finally, self.finally..self.steps.len()] {
            let mut barrier = part.start;
            let mut state = None;
            for index in part.clone() {
                let outermost = self.anchors(index).last().unwrap_or(index);
                let follows_in_group = index > part.start
                    && self.anchors(index - 1).last().unwrap_or(index - 1) == outermost;
                let mut waits = Vec::from_iter(state);
                if follows_in_group {
                    waits.push(index - 1);
                }
                waits.extend(self.needed(index, &last, problems));
                if !follows_in_group && outermost != index {
                    waits.extend(self.needed(outermost, &last, problems));
                }
                // An edge to the last step that waited for all others stands for the steps before
                // it.
                if self.waits_for_all(index) {
                    waits.extend(barrier..index);
                    barrier = index;
                }
                waits.retain(|other| part.contains(other));
                waits.sort_unstable();
                waits.dedup();
                for other in &waits {
                    self.steps[*other].followers.push(index);
                }
                self.steps[index].waits = waits;
                if self.steps[index].sets_state() {
                    state = Some(index);
                }
            }
        }
        problems.ok(self.check_for_cycle());
    }

    /// The step that `index` is a hook of, followed by that step's own anchors.
    fn anchors(&self, index: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.steps[index].loaded.spec.hook_of, |anchor| {
            self.steps[*anchor].loaded.spec.hook_of
        })
    }

    fn waits_for_all(&self, index: usize) -> bool {
        let has_needs = |index: usize| self.steps[index].loaded.spec.needs.is_some();
        self.steps[index].is_fork() || !has_needs(index) && !self.anchors(index).any(has_needs)
    }

    /// The indices of the steps that the `needs` of the step `index` make it wait for.
    fn needed(&self, index: usize, last: &[usize], problems: &mut Diagnostics) -> Vec<usize> {
        let needs = self.steps[index].loaded.spec.needs.iter().flatten();
        let found = needs.map(|(id, span)| match self.index_of(id) {
            Some(other) if other >= self.finally && index < self.finally => Err(Diagnostic::error(
                span,
                format!("`{id}` is a step of `finally`, which runs after all others"),
            )),
            Some(other) if self.anchors(index).any(|anchor| anchor == other) => Ok(other),
            Some(other) => Ok(last[other]),
            None => Err(self.unknown_id(id, span)),
        });
        found.filter_map(|found| problems.ok(found)).collect()
    }

    pub fn unknown_id(&self, id: &str, span: &playbook_format::diagnostic::Span) -> Diagnostic {
        let ids = || self.steps.iter().filter_map(super::Step::id);
        let hyphenated =
            ids().find(|other| other.strip_prefix(id).is_some_and(|rest| rest.starts_with('-')));
        let fix = hyphenated
            .map(|other| format!("in an expression, `-` subtracts: write `steps[\"{other}\"]`"));
        let fix = fix
            .or_else(|| did_you_mean(id, ids()))
            .unwrap_or_else(|| format!("give a step `id: {id}`"));
        Diagnostic::error(span, format!("there is no step with the id `{id}`")).label(fix)
    }

    /// Whether the step `index` cannot start before `other` is done.
    pub fn waits_for(&self, index: usize, other: usize) -> bool {
        let mut pending = vec![index];
        let mut seen = HashSet::new();
        while let Some(index) = pending.pop() {
            if other < self.finally && index >= self.finally
                || other < index && self.waits_for_all(index)
                || self.steps[index].waits.contains(&other)
            {
                return true;
            }
            pending.extend(self.steps[index].waits.iter().filter(|next| seen.insert(**next)));
        }
        false
    }

    fn check_for_cycle(&self) -> Result<(), Diagnostic> {
        let mut waiting: Vec<_> = self.steps.iter().map(|step| step.waits.len()).collect();
        let mut free: Vec<_> = (0..waiting.len()).filter(|index| waiting[*index] == 0).collect();
        while let Some(index) = free.pop() {
            for follower in &self.steps[index].followers {
                waiting[*follower] -= 1;
                if waiting[*follower] == 0 {
                    free.push(*follower);
                }
            }
        }
        // Each remaining step waits for another remaining step, so the edges lead into a cycle.
        let Some(start) = waiting.iter().position(|count| *count > 0) else { return Ok(()) };
        let onward = |index: &usize| {
            self.steps[*index].waits.iter().copied().find(|other| waiting[*other] > 0)
        };
        let within = std::iter::successors(Some(start), onward).nth(waiting.len()).unwrap_or(start);
        let mut cycle = vec![within];
        cycle.extend(
            std::iter::successors(onward(&within), onward).take_while(|index| *index != within),
        );
        let first = (0..cycle.len()).min_by_key(|at| cycle[*at]).unwrap_or(0);
        cycle.rotate_left(first);

        let steps = || cycle.iter().map(|index| &self.steps[*index]);
        let names: Vec<_> = steps()
            .take(20)
            .chain(steps().take(1))
            .map(|step| format!("`{}` ({})", step.label(step.options()), step.span()))
            .collect();
        let mut error = Diagnostic::error(
            self.steps[cycle[0]].span(),
            "these steps wait for each other in a cycle",
        )
        .label("remove one of their `needs`")
        .help(names.join(" waits for "));
        if let Some(next) = steps().nth(1) {
            error = error.related(next.span(), "it waits for this one");
        }
        if steps().any(|step| step.loaded.spec.needs.is_none() || step.sets_state()) {
            error = error.help(
                "a step with no `needs` waits for all above it, \
                and all below wait for a `sys_vars` or `sys_fork`",
            );
        }
        Err(error)
    }
}
