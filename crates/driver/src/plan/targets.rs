//! Finds the steps that a run reaches from its targets, or from the top if it has none. A step with
//! the tag `never` is reached only by its name or through `needs`.

use super::{Plan, Role, Step};

/// Why the search has come to the step with an index.
#[derive(Clone, Copy)]
enum Visit {
    /// The command line or the `needs` of a step that runs names the step.
    Named(usize),
    /// The step is reached by its position alone.
    Implied(usize),
    /// The step is a group around a step that is reached.
    Around(usize),
}

struct Search<'a> {
    plan: &'a Plan,
    /// What the flags make of each step.
    roles: &'a [Role],
    /// The indices of the steps that the command line names.
    named: &'a [usize],
    pending: Vec<Visit>,
    /// The indices of each step's hooks.
    hooks: Vec<Vec<usize>>,
    marks: Vec<Marks>,
}

#[derive(Clone, Copy, Default)]
#[allow(
    clippy::struct_excessive_bools,
    reason = "each keeps one part of the search from repeating"
)]
struct Marks {
    is_reached: bool,
    /// Whether the steps inside have been visited too.
    is_whole: bool,
    has_hooks: bool,
    /// Whether the search has gone past the step, which is a `never` step.
    is_passed: bool,
}

impl Plan {
    /// Whether each step is reached from the `named` steps and from `finally`. With `from_top`, all
    /// steps of the top level are starting points too.
    pub(super) fn reached(&self, named: &[usize], from_top: bool, roles: &[Role]) -> Vec<bool> {
        let start = if from_top { 0 } else { self.finally };
        let implied = self.siblings(start..self.steps.len()).map(Step::index).map(Visit::Implied);
        let mut hooks = vec![Vec::new(); self.steps.len()];
        for step in &self.steps {
            if let Some(anchor) = step.loaded.spec.hook_of {
                hooks[anchor].push(step.index());
            }
        }
        let mut search = Search {
            plan: self,
            roles,
            named,
            pending: implied.chain(named.iter().copied().map(Visit::Named)).collect(),
            hooks,
            marks: vec![Marks::default(); self.steps.len()],
        };
        while let Some(visit) = search.pending.pop() {
            search.visit(visit);
        }
        search.marks.iter().map(|marks| marks.is_reached).collect()
    }

    /// Removes the edges that the `needs` of the omitted steps have made, so that no step waits for
    /// what only an omitted step needs.
    pub(super) fn drop_omitted_needs(&mut self) {
        for index in 0..self.steps.len() {
            if self.steps[index].role == Role::Omitted {
                // A step's first hook waits for the step's `needs` in its place.
                let anchor = &self.steps[self.outermost(index)];
                let inherited: Vec<_> =
                    self.needs_of(anchor).map(|need| self.outermost(need)).collect();
                let is_kept = |other: &usize| {
                    self.follows_by_position(index, *other)
                        || anchor.role != Role::Omitted
                            && inherited.contains(&self.outermost(*other))
                };
                let kept = self.steps[index].waits.iter().copied().filter(is_kept).collect();
                self.steps[index].waits = kept;
            }
        }
        self.steps.iter_mut().for_each(|step| step.followers.clear());
        for index in 0..self.steps.len() {
            for other in self.steps[index].waits.clone() {
                self.steps[other].followers.push(index);
            }
        }
    }

    /// Whether the step `index` would wait for `other` whatever its `needs` list.
    fn follows_by_position(&self, index: usize, other: usize) -> bool {
        other < index
            && (self.waits_for_all(index) || self.outermost(other) == self.outermost(index))
    }

    /// The step that `index` is a hook of at any depth, or else `index` itself.
    fn outermost(&self, index: usize) -> usize {
        self.anchors(index).last().unwrap_or(index)
    }

    fn needs_of<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = usize> {
        let needs = step.loaded.spec.needs.iter().flatten();
        needs.filter_map(move |(id, _)| self.index_seen_from(step, id))
    }
}

impl Search<'_> {
    fn visit(&mut self, visit: Visit) {
        match visit {
            Visit::Implied(index) if self.is_held_back(index) => self.pass(index),
            Visit::Implied(index) => self.reach_whole(index),
            Visit::Named(index) => {
                self.reach_whole(index);
                self.add_hooks(index);
            }
            Visit::Around(index) => {
                self.reach(index);
                self.add_hooks(index);
            }
        }
    }

    /// Whether the step has the tag `never`, or is a hook of such a step that is not reached.
    fn is_held_back(&self, index: usize) -> bool {
        let is_never = |index: usize| self.plan.steps[index].is_never();
        is_never(index)
            || self
                .plan
                .anchors(index)
                .any(|anchor| is_never(anchor) && !self.marks[anchor].is_reached)
    }

    /// Goes on to the steps above a `never` step, since an edge to that step may stand for them.
    fn pass(&mut self, index: usize) {
        if !std::mem::replace(&mut self.marks[index].is_passed, true) {
            let waits = self.plan.steps[index].waits.iter().copied();
            let above = waits.filter(|other| self.plan.follows_by_position(index, *other));
            self.pending.extend(above.map(Visit::Implied));
        }
    }

    fn reach_whole(&mut self, index: usize) {
        self.reach(index);
        let step = &self.plan.steps[index];
        if !std::mem::replace(&mut self.marks[index].is_whole, true) {
            let inside = self.plan.siblings(step.number..step.end());
            self.pending.extend(inside.map(Step::index).map(Visit::Implied));
        }
    }

    fn reach(&mut self, index: usize) {
        if std::mem::replace(&mut self.marks[index].is_reached, true) {
            return;
        }
        let plan = self.plan;
        let step = &plan.steps[index];
        self.pending.extend(step.waits.iter().copied().map(Visit::Implied));
        self.pending.extend(step.group().map(Visit::Around));
        if step.is_group() {
            let finally = plan.siblings(plan.level(Some(index)).finally);
            self.pending.extend(finally.map(Step::index).map(Visit::Implied));
        }
        // A `finally` runs whether or not the steps before it have, so it asks for none of them.
        let may_ask = |other: &usize| {
            !step.is_final || plan.steps[*other].is_final || self.named.contains(&index)
        };
        let visit = if self.roles[index] == Role::Runs { Visit::Named } else { Visit::Implied };
        let needs: Vec<_> = plan.needs_of(step).filter(may_ask).map(visit).collect();
        self.pending.extend(needs);
    }

    fn add_hooks(&mut self, index: usize) {
        if std::mem::replace(&mut self.marks[index].has_hooks, true) {
            return;
        }
        let hooks = self.hooks[index].iter().copied();
        self.pending
            .extend(hooks.filter(|hook| !self.plan.steps[*hook].is_never()).map(Visit::Named));
    }
}
