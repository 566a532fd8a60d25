//! The boundary between a playbook and a sub-workflow, which only the arguments cross.

use std::sync::{Arc, LazyLock};

use playbook_format::context::{Context, Overrides};
use playbook_format::diagnostic::Diagnostics;
use playbook_format::expression::Unresolved;
use playbook_format::yaml::Entry;
use playbook_protocol::Plugin;

use super::{Plan, Role, Step, TaskResolver};
use crate::load::{
    Arguments, BeforeTheRun, LoadedPlugin, RunHistory, Scope, SubWorkflow, not_known_yet,
};

static NO_OVERRIDES: LazyLock<Overrides> = LazyLock::new(Overrides::default);

impl Step {
    /// The index of the step that includes this step's playbook. `None` in the main playbook.
    pub fn within(&self) -> Option<usize> {
        self.loaded.within
    }

    /// The playbook that this step includes.
    pub fn included(&self) -> Option<&SubWorkflow> {
        self.loaded.included.as_deref()
    }
}

impl Plan {
    /// The step that includes the playbook of `step`.
    pub fn includer_of(&self, step: &Step) -> Option<&Step> {
        Some(&self.steps[step.within()?])
    }

    /// `step`, and then the groups around it in its own playbook.
    pub fn with_own_groups<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a Step> {
        self.with_groups(step).take_while(move |group| group.within() == step.within())
    }

    /// The steps of the playbook that `includer` includes, or with `None` of the main playbook.
    pub(super) fn steps_of<'a>(
        &'a self,
        includer: Option<&Step>,
    ) -> impl Iterator<Item = &'a Step> + use<'a> {
        let within = includer.map(Step::index);
        let range = includer.map_or(0..self.steps.len(), |step| step.number..step.end());
        self.steps[range].iter().filter(move |step| step.within() == within)
    }

    /// The variables at the top level of the playbook of `step`.
    pub(super) fn top_of(&self, step: &Step) -> &Context {
        self.includer_of(step).and_then(Step::included).map_or(&self.top, |own| &own.top)
    }

    /// The command line's values, which reach only the steps of the main playbook.
    pub(super) fn overrides_for(&self, step: &Step) -> &Overrides {
        if step.within().is_none() { &self.overrides } else { &NO_OVERRIDES }
    }

    /// Gives each step the volume policies of its own playbook, and then those of the playbooks
    /// around that one. `declared` are the main playbook's.
    pub(super) async fn assign_volume_policies(
        &mut self,
        declared: &[Arc<LoadedPlugin>],
        problems: &mut Diagnostics,
    ) {
        let context = self.top_level();
        let main: Arc<[_]> = self.configure(declared, &context, None, problems).await.into();
        self.steps.iter_mut().for_each(|step| step.volume_policies = Arc::clone(&main));
        for index in 0..self.steps.len() {
            let step = &self.steps[index];
            let Some(SubWorkflow { file, top, volume_policies, .. }) = step.included() else {
                continue;
            };
            let mut context = top.clone();
            context.push(&file.early.values);
            let mut all =
                self.configure(volume_policies, &context, Some(&file.early), problems).await;
            all.extend_from_slice(&step.volume_policies);
            let all = Arc::from(all);
            let inside = step.number..step.end();
            self.steps[inside].iter_mut().for_each(|step| step.volume_policies = Arc::clone(&all));
        }
    }

    pub(super) async fn configure(
        &self,
        declared: &[Arc<LoadedPlugin>],
        context: &Context,
        arguments: Option<&Arguments>,
        problems: &mut Diagnostics,
    ) -> Vec<Plugin> {
        let scope = Scope { arguments, ..Scope::new(self.policy.driver(), context, &BeforeTheRun) };
        let mut plugins = Vec::new();
        for declared in declared {
            match scope.resolve(|expander| declared.configured(expander)).await {
                Ok(plugin) => plugins.push(plugin),
                Err(Unresolved::Error(error)) => problems.push(*error),
                Err(_) => problems.push(not_known_yet(&declared.declaration.node.span)),
            }
        }
        plugins
    }
}

impl<H: RunHistory> TaskResolver<'_, H> {
    /// Evaluates what the step passes to its sub-workflow, for the item with `matrix_values`.
    /// `None` if the step has no `include`.
    pub async fn pass(
        &self,
        matrix_values: &[Entry],
    ) -> Result<Option<Arc<Arguments>>, Unresolved> {
        let Some(included) = self.step.included() else { return Ok(None) };
        let mut context = self.layered(None)?;
        let has_transformers = !self.step.loaded.transformers.is_empty();
        let is_chosen = self.step.role == Role::Runs;
        let transforms = self.transforms && is_chosen;
        if transforms && has_transformers {
            Box::pin(self.transform(&mut context)).await?;
        }
        let mut scope = self.scope(&context);
        scope.has_unknown_state |= has_transformers && !transforms;
        let arguments = scope.resolve(|expander| {
            // A step that is left out still hands on its earlier results, whatever it would pass.
            expander.lenient = !is_chosen;
            included.file.parameters.bind(matrix_values, &context, expander)
        });
        Ok(Some(Arc::new(Arguments { labels: self.labels.len(), ..arguments.await? })))
    }
}
