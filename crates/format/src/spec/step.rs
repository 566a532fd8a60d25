use std::sync::Arc;

use super::check::Level;
use super::details::StepOptions;
use super::settings::Settings;
use super::{built_in, check, units};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Entry, Node};

pub struct StepSpec {
    pub span: Span,
    /// The step as it is written, with the parameters of its built-in.
    pub written: Node,
    pub id: Option<(String, Span)>,
    pub work: Work,
    /// `None` waits for every step above.
    pub needs: Option<Vec<(String, Span)>>,
    pub tags: Vec<String>,
    /// A template, unless it was written as true or false.
    pub when: Option<Node>,
    pub matrix: Option<Node>,
    pub context: Vec<Entry>,
    /// With the playbook's defaults filled in, as are the details.
    pub settings: Settings,
    /// As far as they are known without their expressions.
    pub details: Arc<StepOptions>,
    /// The index of the step that it is a hook of.
    pub hook_of: Option<usize>,
    /// The top level's `network`, if the step's own `docker` takes the place of that.
    top_network: Option<Node>,
}

pub enum Work {
    /// With the keys that are its parameters, if it is a built-in that takes only its own.
    Action(String, Span, Node),
    /// A script, or a list of words.
    Run(Node),
}

impl StepSpec {
    /// `top` is the playbook.
    pub(super) fn read(
        node: &Node,
        top: &Node,
        defaults: &Settings,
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
        let settings = defaults.overlaid(&node);
        let details = Arc::new(StepOptions::read(StepOptions::effective(top, &node), problems));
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
            (node.entry("docker_overrides"), details.node.get("docker"))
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
            details,
            hook_of: None,
            top_network: top
                .get("docker")
                .and_then(|docker| docker.get("network"))
                .filter(|_| node.get("docker").is_some())
                .cloned(),
        })
    }

    /// Fails if the step's own `docker` would give it back the network in silence.
    /// `expand` gives the value of a template, if that can be told.
    pub fn check_network(
        &self,
        details: &StepOptions,
        expand: impl FnOnce(&Node) -> Option<Node>,
    ) -> Result<(), Diagnostic> {
        let (Some(top), Some(docker)) = (&self.top_network, details.node.get("docker")) else {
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

/// `None` for a wrong type, which the check of shapes reports.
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

/// `when` is an expression with or without its braces.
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
