//! Gives one run of a step its context, and the values of its expressions. The same code does that
//! ahead of the run, to find mistakes, and then leaves what it cannot know.

use std::sync::Arc;

use indexmap::IndexMap;
use playbook_format::context::{Context, Layer};
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::expression::{Expander, Unresolved, holds};
use playbook_format::spec;
use playbook_format::spec::StepOptions;
use playbook_format::yaml::{Entry, Key, Node};
use playbook_protocol::Action;

use super::script::script;
use super::{Operation, Placement, Plan, ResolvedTask, Step, built_in, own_entry};
use crate::load::{History, Scope, StepKind};

/// One run of a step.
pub struct TaskResolver<'a, H> {
    pub plan: &'a Plan,
    pub step: &'a Step,
    /// Its matrix values, and then the state from `sys_vars` and `sys_fork`.
    pub layers: Vec<Arc<Layer>>,
    /// The values from forks and from its matrix, by which its results are labelled.
    pub labels: Vec<Entry>,
    pub history: &'a H,
    /// Whether there is state that cannot be known yet.
    pub unsettled: bool,
    /// Whether its transformers may be called.
    pub transforms: bool,
}

impl<H: History> TaskResolver<'_, H> {
    /// `None` if its `when` does not hold.
    pub async fn prepare(&self) -> Result<Option<ResolvedTask>, Unresolved> {
        let mut docker = self
            .step
            .details()
            .node
            .get("docker")
            .filter(|_| !self.step.loaded.runs_in_driver())
            .cloned();
        if let Some(template) = docker.as_ref().filter(|docker| docker.is_template()) {
            let context = self.layered(None)?;
            let entry = Entry::named("docker", template.clone());
            // A transformer may supply the image's name. If none does, `fill` says so.
            let may_lack = |_: &str| !self.step.loaded.transformers.is_empty();
            let scope = self.scope(&context);
            let early =
                scope.settle(|expander| expander.expand_unless_lacking(&entry, may_lack)).await?;
            docker =
                Some(early.map_or_else(|| Node::new_map(&template.span, []), |early| early.value))
                    .filter(|docker| !docker.is_null());
        }
        let mut context = self.layered(
            docker.as_ref().filter(|_| self.plan.manner.placement != Placement::NoDocker),
        )?;
        if self.transforms && !self.step.loaded.transformers.is_empty() {
            Box::pin(self.transform(&mut context)).await?;
        }
        self.check_labels(&context)?;
        let mut scope = self.scope(&context);
        scope.unsettled |= docker.as_ref().is_some_and(Node::is_template)
            || !self.transforms && !self.step.loaded.transformers.is_empty();
        scope.settle(|expander| self.fill(expander, &context)).await
    }

    pub(super) fn scope<'c>(&'c self, context: &'c Context) -> Scope<'c, H> {
        Scope {
            unsettled: self.unsettled,
            ..Scope::new(self.plan.policy.driver(), context, self.history)
        }
    }

    pub(super) fn below_overrides(&self) -> Context {
        let mut context = self.plan.top.clone();
        for layer in [&self.step.context].into_iter().chain(&self.layers) {
            context.push(layer);
        }
        context
    }

    fn layered(&self, docker: Option<&Node>) -> Result<Context, Diagnostic> {
        let mut context = self.below_overrides();
        if let Some(docker) = docker {
            context.push_own(
                &["arg-resume", "docker-step"]
                    .map(|name| own_entry(name, &(self.step.number - 1).to_string())),
            );
            context.push_own(&self.step.loaded.spec.settings.container_context(docker));
        }
        self.plan.overrides.apply(&mut context, &self.labels, &|name| self.plan.run().var(name))?;
        Ok(context)
    }

    fn fill(
        &self,
        expander: &mut Expander,
        raw: &Context,
    ) -> Result<Option<ResolvedTask>, Unresolved> {
        let when =
            self.step.loaded.spec.when.as_ref().map(|when| expander.condition(when)).transpose()?;
        let is_shell = self.plan.manner.shell && !self.step.sets_state();
        if when.as_ref().is_some_and(|when| !holds(when)) && !is_shell {
            return Ok(None);
        }
        let (mut filled, mut left_out) = (Vec::new(), Vec::new());
        for entry in raw.templated() {
            let is_top = self
                .plan
                .top
                .get(&entry.identity())
                .is_some_and(|top| top.value.span == entry.value.span);
            match expander
                .expand_unless_lacking(entry, |name| is_top && self.is_for_others(name))?
            {
                Some(entry) => filled.push(entry),
                None => left_out.push(entry.name().to_owned()),
            }
        }
        let mut context = raw.clone();
        context.push_own(&filled);
        context.remove(&left_out);
        let (details, details_known) = self.details(expander)?;
        self.step.loaded.spec.check_network(&details, |network| expander.expand(network).ok())?;
        if details_known && self.plan.container(self.step, &details).is_some() {
            for hop in self.plan.hops(self.step, &details) {
                spec::check_container_beyond(hop, &details)?;
            }
        }
        let (mut values, mut secrets_known) = (Vec::new(), true);
        let mut expanded_parameters = None;
        expander.evaluated = Some(IndexMap::new());
        let task = match &self.step.loaded.deed {
            _ if is_shell => Ok(Operation::Job(Action::Shell)),
            StepKind::Call(action) => self.call(action, expander).map(Operation::Job),
            StepKind::Run(run) => script(run, &details, expander, &mut values).map(Operation::Job),
            StepKind::BuiltIn(name, _) if name == "sys_shell" => match built_in::shell_script(raw)?
            {
                Some(run) => script(&run, &details, expander, &mut values).map(Operation::Job),
                None => Ok(Operation::Job(Action::Shell)),
            },
            StepKind::BuiltIn(name, parameters) if name == "sys_command" => self
                .image_command(expanded_parameters.insert(expander.expand(parameters)?), &details),
            StepKind::BuiltIn(name, parameters) if self.step.loaded.is_delivery() => {
                public(expander, &spec::public_part(name, parameters))?;
                let parameters = expanded_parameters.insert(expander.expand(parameters)?);
                secrets_known = !parameters.has_templates();
                self.delivery(name, parameters, &details)
            }
            StepKind::BuiltIn(name, parameters) => {
                if self.step.is_fork() {
                    // Every later step gets these.
                    for key in ["grid", "resource"].map(Key::text) {
                        raw.get(&key).map(|entry| public(expander, &entry.value)).transpose()?;
                    }
                }
                expander.used_secret = false;
                let parameters = expanded_parameters.insert(expander.expand(parameters)?);
                let holds_secret =
                    expander.used_secret || self.plan.run().mask().holds_secret(parameters);
                self.built_in(name, parameters, &context, expander)
                    .map(|task| task.guarding(holds_secret))
            }
        };
        let task = match task {
            Err(Unresolved::Unknown) => None,
            task => Some(task?),
        };
        let is_certain = !when.is_some_and(|when| when.is_template());
        let is_known = task.is_some()
            && details_known
            && secrets_known
            && is_certain
            && !filled.iter().any(|entry| entry.value.has_templates());
        let evaluated = expander.evaluated.take().unwrap_or_default();
        Ok(Some(ResolvedTask {
            context,
            details,
            task,
            parameters: expanded_parameters,
            evaluated,
            values,
            is_known,
            is_certain,
        }))
    }

    /// Whether other steps have, or may get, a variable that this one lacks. A top-level value that
    /// is made of it is meant for them.
    fn is_for_others(&self, name: &str) -> bool {
        let is_final = self.step.number > self.plan.finally;
        self.plan.steps.iter().any(|other| {
            other.defines(name)
                || other.sets_state()
                    && (other.number >= self.step.number || is_final && other.is_fork())
        })
    }

    /// And whether all of them are known.
    fn details(&self, expander: &mut Expander) -> Result<(Arc<StepOptions>, bool), Unresolved> {
        let written = self.step.details();
        if !written.node.has_templates() {
            return Ok((Arc::clone(written), true));
        }
        let node =
            with_docker(&written.node, |docker| docker.without(&["vars", "docker_overrides"]));
        public(expander, &with_docker(&node, public_keys).without(&["env"]))?;
        let node = expander.expand(&node)?;
        let mut problems = Diagnostics::default();
        let details = StepOptions::read_expanded(&node, &mut problems);
        problems.first_error().map_or(Ok((Arc::new(details), !node.has_templates())), |error| {
            Err(error.clone().into())
        })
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

fn with_docker(details: &Node, change: impl Fn(&Node) -> Node) -> Node {
    match details.get("docker").filter(|docker| docker.is_map()) {
        Some(docker) => details.with("docker", change(docker)),
        None => details.clone(),
    }
}

/// Those of `docker` that the engine sees.
fn public_keys(docker: &Node) -> Node {
    let public = docker.without(&["environment", "ssh_agent"]);
    let Some(services) = docker.get("services").filter(|services| services.is_map()) else {
        return public;
    };
    let service = |Entry { key, value }: &Entry| Entry {
        key: key.clone(),
        value: if value.is_map() { value.without(&["ssh_agent"]) } else { value.clone() },
    };
    public.with("services", Node::new_map(&services.span, services.entries().iter().map(service)))
}

/// Expands what will be seen outside the step: by the engine, in a log or on a command line.
pub(super) fn public(expander: &mut Expander, node: &Node) -> Result<Node, Unresolved> {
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
