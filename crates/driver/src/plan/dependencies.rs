//! Which steps a step depends on for reuse. One with `sources` depends on fewer than it waits for.

use std::collections::BTreeSet;

use playbook_format::expression::paths_in;

use super::{Plan, Role, Step};

impl Plan {
    /// The indices of the steps whose results an expression of `step` names.
    pub fn results_used_by(&self, step: &Step) -> BTreeSet<usize> {
        let (spec, mut paths) = (&step.loaded.spec, Vec::new());
        let inherited =
            self.top.templated().chain(self.overrides.file_entries()).map(|entry| &entry.value);
        let set = self.overrides.settings().iter().map(playbook_format::context::Setting::value);
        for node in
            inherited.chain(set).chain(&spec.when).chain([&spec.written, &spec.details.node])
        {
            paths_in(node, &mut paths);
        }
        let named =
            paths.iter().filter(|path| path[0] == "steps").flat_map(|path| match path.get(1) {
                Some(id) => Vec::from_iter(self.index_of(id)),
                None => self.ids.values().copied().collect(),
            });
        named.filter(|other| self.waits_for(step.number - 1, *other)).collect()
    }

    /// What a step with `sources` depends on: the steps that it `needs`, and those whose results it uses.
    pub fn named_dependencies(&self, step: &Step) -> BTreeSet<usize> {
        let mut named = self.results_used_by(step);
        if let Some(needs) = &step.loaded.spec.needs {
            // It waits for the last hook of each, and that stands for the hooks before it.
            named.extend(
                needs
                    .iter()
                    .filter_map(|(id, _)| self.index_of(id))
                    .chain(step.waits.iter().copied()),
            );
        }
        named
    }

    /// The steps that a new run of `step` may change the work of, given that it declares no outputs.
    pub fn dependents_of(&self, step: &Step) -> Vec<&Step> {
        let (mut later, mut pending) = (BTreeSet::new(), step.followers.clone());
        while let Some(index) = pending.pop() {
            pending.extend(
                later.insert(index).then(|| &self.steps[index].followers).into_iter().flatten(),
            );
        }
        let has_sources =
            |index: &usize| self.steps[*index].details().node.get("sources").is_some();
        let (mut choosy, mut dependents): (Vec<_>, Vec<_>) =
            later.into_iter().partition(has_sources);
        // A step that declares its outputs passes on their digests, which tell any change by themselves.
        let is_opaque = |index: &usize| !self.steps[*index].details().declares_outputs();
        let mut opaque: BTreeSet<_> =
            dependents.iter().copied().filter(is_opaque).chain([step.number - 1]).collect();
        loop {
            let is_reached = |index: &mut usize| {
                !self.named_dependencies(&self.steps[*index]).is_disjoint(&opaque)
            };
            let reached: Vec<_> = choosy.extract_if(.., is_reached).collect();
            if reached.is_empty() {
                return dependents.into_iter().map(|index| &self.steps[index]).collect();
            }
            opaque.extend(reached.iter().copied().filter(is_opaque));
            dependents.extend(reached);
        }
    }

    /// Whether `--step` or `--tags` has left a step out.
    pub fn is_partial(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.role, Role::Recalled | Role::Skipped("--tags")))
    }

    /// The indices of the steps that a step waits for which is chosen to run. Empty if all are chosen.
    pub fn before_chosen(&self) -> BTreeSet<usize> {
        let is_partial = self.is_partial();
        let chosen = self.steps.iter().filter(|step| is_partial && step.role == Role::Runs);
        let mut pending: Vec<_> = chosen.flat_map(|step| step.waits.clone()).collect();
        let mut before = BTreeSet::new();
        while let Some(index) = pending.pop() {
            if before.insert(index) {
                pending.extend(&self.steps[index].waits);
            }
        }
        before
    }

    /// Whether the command line gives an axis of the step's `matrix` other values.
    pub fn narrows(&self, step: &Step) -> bool {
        let mut axes =
            step.loaded.spec.matrix.iter().flat_map(playbook_format::yaml::Node::entries);
        axes.any(|axis| self.overrides.replaces(axis.name()))
    }
}
