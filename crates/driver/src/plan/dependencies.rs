//! Which steps a step depends on for reuse. A step with `sources` depends on fewer steps than it
//! waits for.

use std::collections::BTreeSet;

use playbook_format::expression::paths_in;

use super::{Plan, Role, Step};

impl Plan {
    /// The indices of the steps whose results an expression of `step` names, or one of a step that
    /// includes its playbook.
    pub fn results_used_by(&self, step: &Step) -> BTreeSet<usize> {
        let mut known = self.used_results.borrow_mut();
        let with_includers = std::iter::successors(Some(step), |step| self.includer_of(step));
        let own = |step: &Step| {
            known.entry(step.index()).or_insert_with(|| self.find_used_results(step)).clone()
        };
        with_includers.flat_map(own).collect()
    }

    /// The variables that the expressions of `step` name, with those of the values that it
    /// inherits.
    pub(super) fn paths_named_by(&self, step: &Step) -> Vec<Vec<String>> {
        let spec = &step.loaded.spec;
        let mut paths = Vec::new();
        let of_groups =
            self.with_own_groups(step).skip(1).flat_map(|group| group.context.entries());
        let overrides = self.overrides_for(step);
        let inherited =
            self.top_of(step).templated().chain(of_groups).chain(overrides.file_entries());
        let inherited = inherited.map(|entry| &entry.value);
        let set = overrides.settings().iter().map(playbook_format::context::Setting::value);
        for node in
            inherited.chain(set).chain(&spec.when).chain([&spec.written, &spec.options.node])
        {
            paths_in(node, &mut paths);
        }
        paths
    }

    fn find_used_results(&self, step: &Step) -> BTreeSet<usize> {
        let paths = self.paths_named_by(step);
        let named =
            paths.iter().filter(|path| path[0] == "steps").flat_map(|path| match path.get(1) {
                Some(id) => Vec::from_iter(self.index_seen_from(step, id)),
                None => self.named_around(step).into_iter().map(Step::index).collect(),
            });
        named.filter(|other| self.waits_for(step.number - 1, *other)).collect()
    }

    /// The dependencies of a step with `sources`: the steps in its `needs` and in those of its
    /// groups, and the steps whose results it uses.
    pub fn named_dependencies(&self, step: &Step) -> BTreeSet<usize> {
        let mut named = self.results_used_by(step);
        for step in self.with_groups(step) {
            let Some(needs) = &step.loaded.spec.needs else { continue };
            named.extend(needs.iter().filter_map(|(id, _)| self.index_seen_from(step, id)));
            // `waits` holds the last hook of each needed step, which stands for the earlier hooks.
            named.extend(&step.waits);
        }
        named
    }

    /// The steps that `step` follows directly. The first steps of a group follow what the group does.
    pub fn predecessors<'a>(&'a self, step: &'a Step) -> &'a [usize] {
        let has_own = |step: &&Step| !step.waits.is_empty() || self.is_under_finally(step);
        self.with_groups(step).find(has_own).map_or(&[], |step| &step.waits)
    }

    /// The steps whose work may change when `step`, which declares no outputs, runs again.
    pub fn dependents_of(&self, step: &Step) -> Vec<&Step> {
        let mut later = BTreeSet::new();
        let mut pending: Vec<_> =
            self.with_groups(step).flat_map(|step| step.followers.clone()).collect();
        while let Some(index) = pending.pop() {
            if later.insert(index) {
                pending.extend(&self.steps[index].followers);
                pending.extend(index + 1..self.steps[index].end());
            }
        }
        let has_sources =
            |index: &usize| self.steps[*index].options().node.get("sources").is_some();
        let (mut with_sources, mut dependents): (Vec<_>, Vec<_>) =
            later.into_iter().partition(has_sources);
        // A step that declares its outputs passes on their digests, which reveal any change.
        let is_opaque = |index: &usize| !self.steps[*index].options().declares_outputs();
        let mut opaque: BTreeSet<_> = dependents
            .iter()
            .copied()
            .filter(is_opaque)
            .chain(self.with_groups(step).map(Step::index))
            .collect();
        loop {
            let is_reached = |index: &mut usize| {
                !self.named_dependencies(&self.steps[*index]).is_disjoint(&opaque)
            };
            let reached: Vec<_> = with_sources.extract_if(.., is_reached).collect();
            if reached.is_empty() {
                return dependents.into_iter().map(|index| &self.steps[index]).collect();
            }
            opaque.extend(reached.iter().copied().filter(is_opaque));
            dependents.extend(reached);
        }
    }

    /// Whether `--step` or `--tags` has left a step out.
    pub fn is_partial(&self) -> bool {
        self.steps
            .iter()
            .any(|step| matches!(step.role, Role::Unselected | Role::Skipped("--tags")))
    }

    /// The indices of the steps that the selected steps wait for, directly or not. The set is empty
    /// if all steps are selected.
    pub fn before_selected(&self) -> BTreeSet<usize> {
        let is_partial = self.is_partial();
        let selected = self.steps.iter().filter(|step| is_partial && step.role == Role::Runs);
        let mut pending: Vec<_> = selected.flat_map(|step| step.waits.clone()).collect();
        let mut before = BTreeSet::new();
        while let Some(index) = pending.pop() {
            if before.insert(index) {
                pending.extend(&self.steps[index].waits);
                pending.extend(index + 1..self.steps[index].end());
            }
        }
        before
    }

    /// Whether the command line gives an axis of the step's `matrix`, or of a group's, other values.
    pub fn narrows(&self, step: &Step) -> bool {
        let in_main = self.with_groups(step).filter(|step| step.within().is_none());
        let matrices = in_main.filter_map(|step| step.loaded.spec.matrix.as_ref());
        let mut axes = matrices.flat_map(playbook_format::yaml::Node::entries);
        axes.any(|axis| self.overrides.replaces(axis.name()))
    }
}
