//! Resolves a task: builds its context and expands its expressions. The check uses the same code
//! before the run to find mistakes, and skips what cannot be known yet.

use std::sync::Arc;

use indexmap::IndexMap;
use playbook_format::context::{Context, Layer, Overrides};
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::expression::{Expander, Missing, Unresolved, holds};
use playbook_format::spec;
use playbook_format::spec::StepOptions;
use playbook_format::yaml::{Entry, Key, Node};
use playbook_protocol::Action;

use super::script::script;
use super::{Operation, Placement, Plan, ResolvedTask, Step, StepFiles, built_in, built_in_entry};
use crate::load::{Arguments, RunHistory, Scope, StepKind};

/// The inputs from which one task is resolved.
pub struct TaskResolver<'a, H> {
    pub plan: &'a Plan,
    pub step: &'a Step,
    /// In a sub-workflow, what its step has passed.
    pub arguments: Option<Arc<Arguments>>,
    /// For each group around the step in its own playbook, outermost first, its context and its
    /// item's values.
    pub outer: Vec<Arc<Layer>>,
    /// The task's matrix values, and then the state from `sys_vars` and `sys_fork`.
    pub layers: Vec<Arc<Layer>>,
    /// The values from forks and from the matrix, which label the task's result.
    pub labels: Vec<Entry>,
    pub history: &'a H,
    /// Whether there is state that cannot be known yet.
    pub has_unknown_state: bool,
    /// Whether the step's transformers may be called.
    pub transforms: bool,
    pub ignores_when: bool,
}

impl<H: RunHistory> TaskResolver<'_, H> {
    /// Resolves the task. Returns `None` if the step's `when` does not hold.
    pub async fn prepare(&self) -> Result<Option<ResolvedTask>, Unresolved> {
        let mut docker = self
            .step
            .options()
            .node
            .get("docker")
            .filter(|_| !self.step.loaded.runs_in_driver())
            .cloned();
        if let Some(template) = docker.as_ref().filter(|docker| docker.is_template()) {
            let context = self.layered(None)?;
            let entry = Entry::named("docker", template.clone());
            // A transformer may supply the image's name. Otherwise `fill` reports the error.
            let may_lack = |_: &Missing| !self.step.loaded.transformers.is_empty();
            let scope = self.scope(&context);
            let early =
                scope.resolve(|expander| expander.expand_unless_missing(&entry, may_lack)).await?;
            docker =
                Some(early.map_or_else(|| Node::new_map(&template.span, []), |early| early.value))
                    .filter(|docker| !docker.is_null());
        }
        let mut context = self
            .layered(docker.as_ref().filter(|_| self.plan.mode.placement != Placement::NoDocker))?;
        if self.transforms && !self.step.loaded.transformers.is_empty() {
            Box::pin(self.transform(&mut context)).await?;
        }
        self.check_labels(&context)?;
        let mut scope = self.scope(&context);
        scope.has_unknown_state |= docker.as_ref().is_some_and(Node::is_template)
            || !self.transforms && !self.step.loaded.transformers.is_empty();
        let mut task = scope.resolve(|expander| self.fill(expander, &context)).await?;
        if let Some(task) = &mut task {
            self.apply_schema(task, scope.has_unknown_state)?;
            self.plan.check_passed_variables(self.step, task)?;
            self.step.check_paths(task)?;
        }
        Ok(task)
    }

    /// Evaluates the `when` of a group for one item. `None` if it cannot be known yet.
    pub async fn condition(&self) -> Result<Option<bool>, Unresolved> {
        let mut context = self.layered(None)?;
        self.check_labels(&context)?;
        let Some(when) = self.when().filter(|_| !self.plan.mode.shell) else {
            return Ok(Some(true));
        };
        let has_transformers = !self.step.loaded.transformers.is_empty();
        if self.transforms && has_transformers {
            Box::pin(self.transform(&mut context)).await?;
        }
        let mut scope = self.scope(&context);
        scope.has_unknown_state |= has_transformers && !self.transforms;
        let value = scope.resolve(|expander| expander.condition(when)).await?;
        Ok((!value.is_template()).then(|| holds(&value)))
    }

    fn when(&self) -> Option<&Node> {
        self.step.loaded.spec.when.as_ref().filter(|_| !self.ignores_when)
    }

    pub(super) fn scope<'c>(&'c self, context: &'c Context) -> Scope<'c, H> {
        Scope {
            has_unknown_state: self.has_unknown_state,
            files: Some(self.files()),
            arguments: self.arguments.as_deref(),
            large_values: Some(&self.plan.large_values),
            ..Scope::new(self.plan.policy.driver(), context, self.history)
        }
    }

    fn files(&self) -> StepFiles<'_> {
        StepFiles { plan: self.plan, step: self.step }
    }

    pub(super) fn overrides(&self) -> &Overrides {
        self.plan.overrides_for(self.step)
    }

    /// The task's context without `docker.vars` and without the command line's overrides.
    pub(super) fn below_overrides(&self) -> Context {
        let mut context = self.plan.top_of(self.step).clone();
        self.arguments.iter().for_each(|arguments| context.push(&arguments.values));
        for layer in self.outer.iter().chain([&self.step.context]).chain(&self.layers) {
            context.push(layer);
        }
        context
    }

    /// The task's context with all its layers, before any expression is expanded.
    pub(super) fn layered(&self, docker: Option<&Node>) -> Result<Context, Diagnostic> {
        let mut context = self.below_overrides();
        if let Some(docker) = docker {
            context.push_own(
                &["arg-resume", "docker-step"]
                    .map(|name| built_in_entry(name, &(self.step.number - 1).to_string())),
            );
            context.push_own(&self.step.loaded.spec.settings.container_context(docker));
        }
        self.overrides().apply(&mut context, &self.labels, &|name| self.plan.run().var(name))?;
        Ok(context)
    }

    fn fill(
        &self,
        expander: &mut Expander,
        raw: &Context,
    ) -> Result<Option<ResolvedTask>, Unresolved> {
        let when = self.when().map(|when| expander.condition(when)).transpose()?;
        let is_shell = self.plan.mode.shell && !self.step.sets_state();
        if when.as_ref().is_some_and(|when| !holds(when)) && !is_shell {
            return Ok(None);
        }
        let mut filled = Vec::new();
        let mut left_out = Vec::new();
        for entry in raw.templated() {
            let key = entry.identity();
            let of_groups = self.outer.iter().map(|layer| layer.get(&key));
            let is_inherited = of_groups
                .chain([self.plan.top_of(self.step).get(&key)])
                .any(|outer| outer.is_some_and(|outer| outer.value.span == entry.value.span));
            match expander.expand_unless_missing(entry, |missing| {
                is_inherited && self.is_for_others(missing)
            })? {
                Some(entry) => filled.push(entry),
                None => left_out.push(entry.name().to_owned()),
            }
        }
        let mut context = raw.clone();
        context.push_own(&filled);
        context.remove(&left_out);
        let (options, details_known) = self.options(expander)?;
        self.step.loaded.spec.check_network(&options, |network| expander.expand(network).ok())?;
        self.check_hops(&options, details_known)?;
        self.plan.check_engine(self.step, &options)?;
        let launcher = self.plan.launcher(self.step, &options, expander)?;
        let file_variables = match self.files().variables(&options) {
            Err(Unresolved::Unknown) => None,
            variables => Some(variables?),
        };
        let mut values = Vec::new();
        let mut secrets_known = true;
        let mut expanded_parameters = None;
        expander.evaluated = Some(IndexMap::new());
        let operation = match &self.step.loaded.kind {
            _ if is_shell => Ok(Operation::Job(Action::Shell)),
            StepKind::Group => Err(Unresolved::Unknown),
            StepKind::Call(action) => self.call(action, expander).map(Operation::Job),
            StepKind::Run(run) => script(run, &options, expander, &mut values).map(Operation::Job),
            StepKind::BuiltIn(name, _) if name == "sys_shell" => match built_in::shell_script(raw)?
            {
                Some(run) => script(&run, &options, expander, &mut values).map(Operation::Job),
                None => Ok(Operation::Job(Action::Shell)),
            },
            StepKind::BuiltIn(name, parameters) if name == "sys_command" => self
                .image_command(expanded_parameters.insert(expander.expand(parameters)?), &options),
            StepKind::BuiltIn(name, parameters) if self.step.loaded.is_delivery() => {
                expand_public(expander, &spec::public_part(name, parameters))?;
                let parameters = expanded_parameters.insert(expander.expand(parameters)?);
                secrets_known = !parameters.has_templates();
                self.delivery(name, parameters, &options)
            }
            StepKind::BuiltIn(name, parameters) => {
                if self.step.is_fork() {
                    // Every later step gets these values, so they must hold no secret.
                    for key in ["grid", "resource"].map(Key::text) {
                        if let Some(entry) = raw.get(&key) {
                            expand_public(expander, &entry.value)?;
                        }
                    }
                }
                expander.used_secret = false;
                let parameters = expanded_parameters.insert(expander.expand(parameters)?);
                let holds_secret =
                    expander.used_secret || self.plan.run().mask().holds_secret(parameters);
                self.built_in(name, parameters, &context, expander)
                    .map(|operation| operation.protect_secret(holds_secret))
            }
        };
        let operation = match operation {
            Err(Unresolved::Unknown) => None,
            operation => Some(operation?),
        };
        let is_certain = !when.is_some_and(|when| when.is_template());
        let is_known = operation.is_some()
            && details_known
            && secrets_known
            && file_variables.is_some()
            && is_certain
            && !filled.iter().any(|entry| entry.value.has_templates());
        let evaluated = expander.evaluated.take().unwrap_or_default();
        Ok(Some(ResolvedTask {
            context,
            options,
            operation,
            parameters: expanded_parameters,
            evaluated,
            values,
            file_variables: file_variables.unwrap_or_default(),
            launcher,
            uses_secret: expander.has_met_secret,
            is_known,
            is_certain,
        }))
    }

    /// Whether other steps have, or may get, the variable or the file that this step lacks. A
    /// value of the top level or of a group that uses it is then meant for those steps.
    fn is_for_others(&self, missing: &Missing) -> bool {
        let name = match missing {
            Missing::Variable(name) => name,
            Missing::File(query) => return self.files().is_awaited(query),
        };
        let is_final = self.step.is_final;
        self.plan.steps_of(self.plan.includer_of(self.step)).any(|other| {
            other.defines(name)
                || other.sets_state()
                    && (other.number >= self.step.number
                        || other.group() != other.within()
                        || is_final && other.is_fork())
        })
    }

    /// Returns the step's expanded options, and whether all their values are known.
    fn options(&self, expander: &mut Expander) -> Result<(Arc<StepOptions>, bool), Unresolved> {
        let written = self.step.options();
        if !written.node.has_templates() {
            return Ok((Arc::clone(written), true));
        }
        let node =
            with_docker(&written.node, |docker| docker.without(&["vars", "docker_overrides"]));
        expand_public(expander, &with_docker(&node, public_keys).without(&["env"]))?;
        let node = expander.expand(&node)?;
        let mut problems = Diagnostics::default();
        let options = StepOptions::read_expanded(&node, &mut problems);
        if let Some(error) = problems.first_error() {
            return Err(error.clone().into());
        }
        Ok((Arc::new(options), !node.has_templates()))
    }

    /// Fails if a hop cannot honour the step's container. `is_known` is whether no template is left.
    fn check_hops(&self, options: &StepOptions, is_known: bool) -> Result<(), Diagnostic> {
        if is_known && self.plan.container(self.step, options).is_some() {
            for hop in self.plan.hops(self.step, options) {
                spec::check_container_beyond(hop, options)?;
            }
        }
        let is_group = matches!(self.step.loaded.kind, StepKind::Group);
        if !is_group && self.plan.is_in_pod(self.step, options) {
            spec::check_pod(options, self.step.span())?;
        }
        Ok(())
    }

    fn call(&self, action: &Action, expander: &mut Expander) -> Result<Action, Unresolved> {
        let mut action = action.clone();
        if let Some((plugin, declared)) = action
            .plugin_mut()
            .zip(self.step.loaded.plugin.as_ref().filter(|declared| declared.has_templates()))
        {
            *plugin = declared.configured(expander)?;
        }
        Ok(action)
    }
}

fn with_docker(options: &Node, change: impl Fn(&Node) -> Node) -> Node {
    match options.get("docker").filter(|docker| docker.is_map()) {
        Some(docker) => options.with("docker", change(docker)),
        None => options.clone(),
    }
}

/// The keys of `docker` that the engine sees.
fn public_keys(docker: &Node) -> Node {
    let visible = docker.without(&["environment", "ssh_agent"]);
    let Some(services) = docker.get("services").filter(|services| services.is_map()) else {
        return visible;
    };
    let service = |Entry { key, value }: &Entry| Entry {
        key: key.clone(),
        value: if value.is_map() { value.without(&["ssh_agent"]) } else { value.clone() },
    };
    visible.with("services", Node::new_map(&services.span, services.entries().iter().map(service)))
}

/// Expands a value that is seen outside the step: by the engine, in a log or on a command line.
/// Fails if the value uses a secret.
pub(super) fn expand_public(expander: &mut Expander, node: &Node) -> Result<Node, Unresolved> {
    expander.used_secret = false;
    let filled = expander.expand(node)?;
    if expander.used_secret {
        let span = playbook_format::expression::mentions(node, "secrets").unwrap_or(&node.span);
        let error = Diagnostic::error(
            span,
            "a secret cannot be used here, where it would reach a disk or a command line",
        );
        return Err(error
            .help(
                "it can go into a step's context, \
            its `env` or `docker.environment`, or a `run` script",
            )
            .into());
    }
    Ok(filled)
}
