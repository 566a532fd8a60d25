//! One entry of `steps`, `finally` or a hook.

use std::sync::Arc;

use super::check::Level;
use super::settings::StepSettings;
use super::step_options::StepOptions;
use super::{built_in, check, units};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Entry, Node};

/// A step as the playbook declares it, before any expression is expanded.
pub struct StepSpec {
    pub span: Span,
    /// The step as it is written, with the parameters of its built-in.
    pub written: Node,
    pub id: Option<(String, Span)>,
    pub work: Work,
    /// The ids of the steps to wait for. With `None`, the step waits for every step above.
    pub needs: Option<Vec<(String, Span)>>,
    pub tags: Vec<String>,
    /// The condition: a template, unless it was written as true or false.
    pub when: Option<Node>,
    pub matrix: Option<Node>,
    pub context: Vec<Entry>,
    /// The step's settings, with the top level's defaults filled in.
    pub settings: StepSettings,
    /// The step's options with the defaults filled in, as far as they are known without
    /// expressions.
    pub options: Arc<StepOptions>,
    /// If this step is a hook, the index of the step that it is attached to.
    pub hook_of: Option<usize>,
    /// The top level's `docker.network`, if the step's own `docker` replaces the top level's.
    top_network: Option<Node>,
}

/// What a step does: its `action` or its `run`.
pub enum Work {
    /// The action's name, the name's span, and the parameters. Only a built-in action with keys of
    /// its own has parameters.
    Action(String, Span, Node),
    /// A script, or a list of words.
    Run(Node),
}

impl StepSpec {
    /// Reads the step `node` of the playbook `top`. Returns `None` if the step has no valid
    /// `action` or `run`.
    pub(super) fn read(
        node: &Node,
        top: &Node,
        defaults: &StepSettings,
        problems: &mut Diagnostics,
    ) -> Option<Self> {
        if !node.is_map() {
            let message = format!("a step must be a mapping, not {}", node.describe());
            problems.push(
                Diagnostic::error(&node.span, message)
                    .label("write `run: COMMAND` or `action: NAME`"),
            );
            return None;
        }
        let written = node.clone();
        let (node, parameters) = built_in::split(node, problems);
        let context = check::level(&node, Level::Step, problems);
        let settings = defaults.overridden_by(&node);
        let options = StepOptions::read(StepOptions::effective(top, &node), problems);
        let work = problems.ok(work(&node, parameters))??;
        if let (Some(shell), Work::Run(run)) = (node.get("shell"), &work)
            && run.is_list()
        {
            let warning = Diagnostic::warning(
                &shell.span,
                "`shell` has no effect: a list of words runs with no shell",
            );
            problems.push(warning.label("remove it, or write `run` as text"));
        }
        if let (Some(overrides), None) =
            (node.entry("docker_overrides"), options.node.get("docker"))
        {
            let message = "`docker_overrides` has no effect: this step runs on the host";
            problems.push(
                Diagnostic::warning(&overrides.key.span, message)
                    .label("use `vars`, or add `docker`"),
            );
        }
        Some(Self {
            span: node.span.clone(),
            written,
            id: node.get("id").and_then(Node::located_text),
            work,
            needs: node
                .get("needs")
                .map(|needs| needs.one_or_many().iter().filter_map(Node::located_text).collect()),
            tags: node.get("tags").into_iter().flat_map(Node::texts).map(Into::into).collect(),
            when: node.get("when").and_then(|when| problems.ok(condition(when))),
            matrix: node.get("matrix").cloned(),
            context,
            settings,
            options: Arc::new(options),
            hook_of: None,
            top_network: top
                .get("docker")
                .and_then(|docker| docker.get("network"))
                .filter(|_| node.get("docker").is_some())
                .cloned(),
        })
    }

    /// Fails if the step's own `docker` would silently undo a top-level `network: none`. `expand`
    /// returns the value of a template, if the value is known.
    pub fn check_network(
        &self,
        options: &StepOptions,
        expand: impl FnOnce(&Node) -> Option<Node>,
    ) -> Result<(), Diagnostic> {
        let (Some(top), Some(docker)) = (&self.top_network, options.node.get("docker")) else {
            return Ok(());
        };
        let names_network = docker.get("network").is_some_and(|network| !network.is_null());
        if docker.is_template()
            || names_network
            || expand(top).is_none_or(|network| network.text() != Some("none"))
        {
            return Ok(());
        }
        let message = "this `docker` replaces the top level's, so the step would get a network";
        Err(Diagnostic::error(&docker.span, message)
            .label("add `network: none` to keep it off, or `network: host` to allow it")
            .related(&top.span, "other steps have none"))
    }
}

/// Reads `action` or `run`. Returns `None` for a wrong type, which the shape check reports.
fn work(step: &Node, parameters: Node) -> Result<Option<Work>, Diagnostic> {
    match (step.get("action"), step.get("run")) {
        (Some(action), Some(run)) => {
            Err(Diagnostic::error(&run.span, "a step has `action` or `run`, not both")
                .label("make this a step of its own")
                .related(&action.span, "the action"))
        }
        (None, None) => Err(Diagnostic::error(&step.span, "this step has nothing to do")
            .label("add `run: COMMAND` or `action: NAME`")),
        (Some(action), None) => {
            Ok(action.located_text().map(|(name, span)| Work::Action(name, span, parameters)))
        }
        (None, Some(run)) => Ok((!run.is_map()).then(|| Work::Run(run.clone()))),
    }
}

/// Reads `when`, which is one expression with or without `${{ }}` around it.
fn condition(when: &Node) -> Result<Node, Diagnostic> {
    let text = when.text().unwrap_or("true").trim();
    if let Some(flag) = units::flag(text) {
        return Ok(Node::from_value(&when.span, &playbook_protocol::Value::Bool(flag)));
    }
    let inner = text.strip_prefix("${{").and_then(|rest| rest.strip_suffix("}}")).unwrap_or(text);
    if inner.contains("${{") {
        let error = Diagnostic::error(
            &when.span,
            "`when` is one expression, and this would be text, which always holds",
        );
        return Err(error.label("remove each `${{` and `}}`"));
    }
    let mut problems = Diagnostics::default();
    let marked = crate::expression::mark(
        &Node::new_text(&when.span, &format!("${{{{ {inner} }}}}")),
        &mut problems,
    );
    problems
        .in_file_order()
        .first()
        .map_or(Ok(marked), |error| Err(Diagnostic { label: None, ..(*error).clone() }))
}

/// The steps of a file or a profile, with those of its hooks and of `finally`.
pub fn each_step(top: &Node) -> impl Iterator<Item = &Node> {
    let hooks = top.get_entries("hooks").iter().flat_map(|hook| hook.value.items());
    top.get_items("steps").iter().chain(top.get_items("finally")).chain(hooks)
}
