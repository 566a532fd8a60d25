//! Which step waits for which.

use std::collections::HashSet;
use std::ops::Range;

use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean};

use super::{Plan, Step};

impl Plan {
    /// Gives each step its edges. Each list of steps is a graph of its own.
    pub(super) fn connect(&mut self, problems: &mut Diagnostics) {
        // For each step, the index of its last hook. A step that needs it waits for that hook.
        let mut last: Vec<_> = (0..self.steps.len()).collect();
        for index in 0..self.steps.len() {
            for anchor in self.anchors(index) {
                last[anchor] = last[anchor].max(index);
            }
            let step = &self.steps[index];
            let is_final = self.with_groups(step).any(|step| self.is_under_finally(step));
            self.steps[index].is_final = is_final;
        }
        let groups =
            self.steps.iter().filter(|step| step.is_group()).map(|step| Some(step.index()));
        let levels: Vec<_> =
            [None].into_iter().chain(groups).map(|group| self.level(group)).collect();
        for list in levels.into_iter().flat_map(|level| [level.steps, level.finally]) {
            self.connect_list(list, &last, problems);
        }
        problems.ok(self.check_for_cycle());
    }

    fn connect_list(
        &mut self,
        list: Range<usize>,
        last_hooks: &[usize],
        problems: &mut Diagnostics,
    ) {
        let siblings: Vec<_> = self.siblings(list.clone()).map(Step::index).collect();
        let mut barrier = 0;
        let mut state = None;
        for (position, index) in siblings.iter().copied().enumerate() {
            let outermost = |index| self.anchors(index).last().unwrap_or(index);
            let previous = siblings[..position].last().copied();
            // A step and its hooks run one after the other.
            let previous = previous.filter(|other| outermost(*other) == outermost(index));
            let mut waits: Vec<_> = state.into_iter().chain(previous).collect();
            waits.extend(self.needed(index, last_hooks, problems));
            if previous.is_none() && outermost(index) != index {
                waits.extend(self.needed(outermost(index), last_hooks, problems));
            }
            // An edge to the last step that waited for all others stands for the steps before it.
            if self.waits_for_all(index) {
                waits.extend(&siblings[barrier..position]);
                barrier = position;
            }
            waits.retain(|other| list.contains(other));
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

    /// The step that `index` is a hook of, followed by that step's own anchors.
    pub(super) fn anchors(&self, index: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.steps[index].loaded.spec.hook_of, |anchor| {
            self.steps[*anchor].loaded.spec.hook_of
        })
    }

    pub(super) fn waits_for_all(&self, index: usize) -> bool {
        let has_needs = |index: usize| self.steps[index].loaded.spec.needs.is_some();
        self.steps[index].is_fork() || !has_needs(index) && !self.anchors(index).any(has_needs)
    }

    /// The indices of the steps that the `needs` of the step `index` make it wait for.
    fn needed(&self, index: usize, last: &[usize], problems: &mut Diagnostics) -> Vec<usize> {
        let step = &self.steps[index];
        let needs = step.loaded.spec.needs.iter().flatten();
        let found = needs.map(|(id, span)| match self.index_seen_from(step, id) {
            Some(other) if self.steps[other].group() != step.group() => {
                // The step then waits for no sibling, and the need is met before the group begins.
                if self.waits_for(index, other) {
                    return Ok(other);
                }
                let message =
                    format!("`{id}` is outside this step's group, which does not wait for it");
                Err(Diagnostic::error(span, message).label("move it to the group's `needs`"))
            }
            Some(other)
                if self.is_under_finally(&self.steps[other]) && !self.is_under_finally(step) =>
            {
                let message = format!("`{id}` is a step of `finally`, which runs after all others");
                Err(Diagnostic::error(span, message))
            }
            Some(other) if self.anchors(index).any(|anchor| anchor == other) => Ok(other),
            Some(other) => Ok(last[other]),
            None => Err(self.unknown_id(step, id, span)),
        });
        found.filter_map(|found| problems.ok(found)).collect()
    }

    /// The error for an `id` that names no step where `step` stands.
    pub fn unknown_id(&self, step: &Step, id: &str, span: &Span) -> Diagnostic {
        if let Some(includer) = self.includer_of(step)
            && self.index_seen_from(includer, id).is_some()
        {
            let message =
                format!("`{id}` is a step of the including playbook, which this one cannot see");
            return Diagnostic::error(span, message)
                .label("use a value of this playbook instead")
                .related(includer.span(), "and set that value here");
        }
        let own = self.includer_of(step).map_or(&self.steps[..], |includer| self.inside(includer));
        let is_meant = |other: &&Step| other.own_id() == Some(id) || other.id() == Some(id);
        if let Some(inner) =
            own.iter().find(is_meant).filter(|inner| inner.group() != step.within())
        {
            let message =
                format!("`{id}` is inside a group, and only the group's steps can name it");
            return Diagnostic::error(span, message)
                .label("use the group's id: its result holds the results of its steps")
                .related(inner.span(), format!("`{id}`"));
        }
        let around = self.named_around(step);
        let ids = || around.iter().filter_map(|other| other.own_id());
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
        // The two steps, or the groups around them, that stand in one level.
        let siblings = self.with_groups(&self.steps[index]).find_map(|own| {
            let mut others = self.with_groups(&self.steps[other]);
            Some((own, others.find(|other| other.group() == own.group())?))
        });
        let Some((own, other)) = siblings.filter(|(own, other)| own.number != other.number) else {
            return false;
        };
        if self.is_under_finally(own) != self.is_under_finally(other) {
            return self.is_under_finally(own);
        }
        let other = other.index();
        let mut pending = vec![own.index()];
        let mut seen = HashSet::new();
        // In a chain whose steps all use the first one's result, each search ends at the last.
        let mut known = self.known_waits.borrow_mut();
        while let Some(index) = pending.pop() {
            if known.contains(&(index, other))
                || other < index && self.waits_for_all(index)
                || self.steps[index].waits.contains(&other)
            {
                known.insert((own.index(), other));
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
