//! What the check knows as it walks through the steps, none of which has run.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;

use playbook_format::context::Layer;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span};
use playbook_format::expression::{Root, Unresolved};
use playbook_format::spec::{Grid, OnFailure, SecretSource};
use playbook_format::yaml::{Entry, Node};

use super::engine::UnpushedImages;
use super::environments::FoundEnvironments;
use super::walk::Walk;
use super::{ClaimedOutputs, Fork, Plan, ResolvedTask, Role, SecretUse, Step, TaskResolver};
use crate::load::{Arguments, RunHistory};

/// The history during the check, in which the steps are known and their results are not.
pub struct UnknownResults<'a> {
    pub plan: &'a Plan,
    pub step: &'a Step,
    pub errors: RefCell<Diagnostics>,
    /// The names of the secrets that the step has asked for.
    pub secrets: RefCell<Vec<String>>,
    /// The indices of the steps whose results the step has asked for.
    pub results: RefCell<Vec<usize>>,
}

impl RunHistory for UnknownResults<'_> {
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        let Self { plan, step, .. } = *self;
        if root == Root::Secrets {
            let secret = plan.secret(step, key, span)?;
            if let (SecretSource::Run(_), Some(violation)) =
                (&secret.source, plan.policy.native_code("this secret's `run`"))
            {
                return Err(violation.at(&secret.span).into());
            }
            self.secrets.borrow_mut().push(key.into());
        } else {
            let other = plan.visible_step(step, root, key, span)?;
            self.results.borrow_mut().extend(other.filter(|_| root == Root::Steps));
            // Behind a `when`, only the run can tell whether the result is asked for.
            if root == Root::Steps
                && plan.missed_result(step, key).is_some()
                && plan.with_groups(step).all(|step| step.loaded.spec.when.is_none())
            {
                return Err(Unresolved::Skipped(key.into()));
            }
        }
        Err(Unresolved::Unknown)
    }

    fn names(&self, _: Root) -> Vec<String> {
        self.plan.visible_ids(self.step)
    }

    fn hides_variable(&self, name: &str) -> bool {
        self.plan.secret_from_variable(name).is_some()
    }

    fn failed(&self, error: Diagnostic) -> Unresolved {
        let is_elsewhere =
            error.span.as_ref().is_some_and(|span| span.position() < self.step.span().position());
        self.errors.borrow_mut().push(match self.plan.includer_of(self.step) {
            _ if error.related.is_some() => error,
            Some(includer) => error.related(includer.span(), "its playbook is included here"),
            None if is_elsewhere => error.related(self.step.span(), "for this step"),
            None => error,
        });
        Unresolved::Unknown
    }

    async fn fetch_secret(&self, _: &str) -> Result<(), Unresolved> {
        Ok(())
    }
}

/// What the forks and groups so far imply for the later steps of one list.
#[derive(Clone, Default)]
pub struct CheckedScope {
    /// The first branches and items. Without a fork or a group's matrix, there is one.
    pub forks: Vec<CheckedBranch>,
    pub has_unknown_state: bool,
    /// How many branches each later step runs in.
    pub branches: usize,
    /// Whether the `when` of a group around the steps may not hold.
    pub may_be_skipped: bool,
}

/// What the steps checked so far imply for the later steps.
pub struct CheckState {
    pub walk: Walk,
    pub scope: CheckedScope,
    /// How many tasks the steps so far have.
    pub tasks: usize,
    pub has_containers: bool,
    /// Whether an admission plugin is out of order, so that asking again would only cost time.
    pub is_admission_broken: bool,
    /// The indices of the steps that are sure to run.
    pub certain: HashSet<usize>,
    pub secret_uses: Vec<SecretUse>,
    /// The outputs of the steps that are sure to run.
    pub outputs: ClaimedOutputs,
    pub environments: FoundEnvironments,
    pub unpushed: UnpushedImages,
}

impl CheckState {
    pub fn at_start(walk: Walk) -> Self {
        let scope = CheckedScope {
            branches: 1,
            forks: vec![CheckedBranch::default()],
            ..CheckedScope::default()
        };
        Self {
            walk,
            scope,
            tasks: 0,
            has_containers: false,
            is_admission_broken: false,
            certain: HashSet::new(),
            secret_uses: Vec::new(),
            outputs: ClaimedOutputs::default(),
            environments: FoundEnvironments::default(),
            unpushed: UnpushedImages::default(),
        }
    }

    /// Records the secrets that `history` has seen one task ask for. `resolved` is `None` if the
    /// task is skipped.
    pub fn note_secrets(&mut self, history: &UnknownResults, resolved: Option<&ResolvedTask>) {
        let results = history.results.take();
        let Some(resolved) = resolved else { return history.secrets.borrow_mut().clear() };
        // A step is skipped if it uses the result of a skipped step.
        let has_result = |index: &usize| {
            self.certain.contains(index) || history.plan.steps[*index].role == Role::Unselected
        };
        let runs =
            resolved.is_certain && !self.scope.may_be_skipped && results.iter().all(has_result);
        if runs {
            self.certain.insert(history.step.number - 1);
        }
        let mut with_groups = history
            .plan
            .with_groups(history.step)
            .skip(1)
            .map(Step::options)
            .chain([&resolved.options]);
        let is_tolerated = with_groups.any(|options| options.on_failure == OnFailure::Continue);
        self.note_secret_names(history, runs && !is_tolerated);
    }

    pub fn note_secret_names(&mut self, history: &UnknownResults, is_certain: bool) {
        for name in history.secrets.take() {
            let is_same = |known: &&mut SecretUse| {
                known.name == name
                    && history.plan.steps[known.step - 1].within() == history.step.within()
            };
            match self.secret_uses.iter_mut().find(is_same) {
                Some(known) if known.is_certain || !is_certain => {}
                Some(known) => *known = SecretUse { name, step: history.step.number, is_certain },
                None => {
                    self.secret_uses.push(SecretUse {
                        name,
                        step: history.step.number,
                        is_certain,
                    });
                }
            }
        }
    }
}

/// A branch of the forks so far, as the check sees it.
#[derive(Clone, Default)]
pub struct CheckedBranch {
    pub arguments: Option<Arc<Arguments>>,
    pub outer: Vec<Arc<Layer>>,
    pub state: Vec<Arc<Layer>>,
    pub labels: Vec<Entry>,
    /// The index of each group and fork around the branch, each with its item.
    pub place: Vec<usize>,
}

impl CheckedBranch {
    pub fn place_of(&self, step: &Step, item: usize) -> Vec<usize> {
        [&self.place[..], &[step.index(), item]].concat()
    }

    /// Makes `resolver` resolve the item `index` of `grid`, and returns the layer of its values.
    pub fn give_item<H>(
        &self,
        resolver: &mut TaskResolver<H>,
        grid: &Grid,
        index: usize,
    ) -> Arc<Layer> {
        let own = grid.combination(index);
        let layer = Layer::own(&own);
        resolver.layers = [&[Arc::clone(&layer)], &self.state[..]].concat();
        resolver.labels = [&self.labels[..], &own].concat();
        layer
    }

    /// The branch that `fork` makes from this branch, for the item `index`.
    pub fn forked(&self, step: &Step, fork: &Fork, index: usize) -> Self {
        let own = fork.grid.combination(index);
        let labels = [&self.labels[..], &own].concat();
        let reserved = fork.resources.iter().map(|pool| {
            let values = pool.value.items();
            Entry { key: pool.key.clone(), value: values[index % values.len()].clone() }
        });
        let uuid = super::built_in_entry("fork_uuid", &Fork::uuid(&labels));
        let layer = Layer::own(&own.into_iter().chain(reserved).chain([uuid]).collect::<Vec<_>>());
        let place = self.place_of(step, index);
        Self { state: [&self.state[..], &[layer]].concat(), labels, place, ..self.clone() }
    }
}
