//! One entry of `steps`, `finally` or a hook.

use std::sync::Arc;

use super::check::Level;
use super::foreign::vars_hint;
use super::settings::StepSettings;
use super::step_list::Defaults;
use super::step_options::{StepOptions, is_shell};
use super::{SAMPLER_KEY, built_in, check, units};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::expression::{literal_parts, unquoted_lookalike};
use crate::yaml::{Entry, Node};

/// The keys that no group has, since they describe the work of one step.
const OF_ONE_STEP: [&str; 9] =
    ["run", "action", "cwd", "retry", "timeout", "background", "sources", "generates", "artifacts"];

/// A step as the playbook declares it, before any expression is expanded.
pub struct StepSpec {
    pub span: Span,
    /// The step as it is written, with the parameters of its built-in, and without inner steps.
    pub written: Node,
    pub id: Option<(String, Span)>,
    /// The id with those of the groups around the step, such as `each.trim`. A group that has no
    /// id is named by its number.
    pub full_id: Option<String>,
    /// The index of the group that the step stands in.
    pub group: Option<usize>,
    pub work: Work,
    /// The ids of the steps to wait for. With `None`, the step waits for every step above.
    pub needs: Option<Vec<(String, Span)>>,
    pub tags: Vec<String>,
    /// The condition: a template, unless it was written as true or false.
    pub when: Option<Node>,
    /// The step's `matrix`, without `sys_sampler`.
    pub matrix: Option<Node>,
    /// The value of `sys_sampler` in the step's `matrix`.
    pub sampler: Option<Node>,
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

/// What a step does: its `action`, its `run` or its `steps`.
pub enum Work {
    /// The action's name, the name's span, and the parameters. Only a built-in action with keys of
    /// its own has parameters.
    Action(String, Span, Node),
    /// A script, or a list of words.
    Run(Node),
    /// A group, whose steps follow it. `finally` is the index of the first step of its `finally`,
    /// and `end` that of the first step after the group. A step with `include` is a group that is
    /// empty until its playbook is loaded.
    Group { finally: usize, end: usize },
}

impl StepSpec {
    /// Reads the step `node`. Returns `None` if the step has no valid `action`, `run` or `steps`.
    pub(super) fn read(
        node: &Node,
        defaults: &Defaults,
        problems: &mut Diagnostics,
    ) -> Option<Self> {
        let top = &defaults.options;
        if !node.is_map() {
            let message = format!("a step must be a mapping, not {}", node.describe());
            problems.push(
                Diagnostic::error(&node.span, message)
                    .label("write `run: COMMAND` or `action: NAME`"),
            );
            return None;
        }
        let is_group = node.entry("steps").is_some() || node.get("include").is_some();
        let written = if is_group { node.without(&["steps", "finally"]) } else { node.clone() };
        let (node, parameters) = built_in::split(node, problems);
        let context = check::level(&node, Level::Step, problems);
        let settings = defaults.settings.overridden_by(&node);
        let mut options = StepOptions::read(StepOptions::effective(top, &node), problems);
        let work = problems.ok(work(&node, parameters))??;
        if is_group {
            // The other options are for the steps inside.
            let own = ["name", "on_failure"].into_iter().filter_map(|key| node.entry(key).cloned());
            options = StepOptions::read(Node::new_map(&node.span, own), problems);
        }
        if let (Some(shell), Work::Run(run)) = (node.get("shell"), &work)
            && run.is_list()
        {
            let warning = Diagnostic::warning(
                &shell.span,
                "`shell` has no effect: a list of words runs with no shell",
            );
            problems.push(warning.label("remove it, or write `run` as text"));
        }
        if let Work::Run(run) = &work {
            warn_of_lookalike(run, &options, problems);
        }
        if let (Some(overrides), None) =
            (node.entry("docker_overrides").filter(|_| !is_group), options.node.get("docker"))
        {
            let message = "`docker_overrides` has no effect: this step runs on the host";
            problems.push(
                Diagnostic::warning(&overrides.key.span, message)
                    .label("use `vars`, or add `docker`"),
            );
        }
        let matrix = node.get("matrix");
        Some(Self {
            span: node.span.clone(),
            written,
            id: node.get("id").and_then(Node::located_text),
            full_id: None,
            group: None,
            work,
            needs: node
                .get("needs")
                .map(|needs| needs.one_or_many().iter().filter_map(Node::located_text).collect()),
            tags: node.get("tags").into_iter().flat_map(Node::texts).map(Into::into).collect(),
            when: node.get("when").and_then(|when| problems.ok(condition(when))),
            matrix: matrix.map(|matrix| match matrix.entry(SAMPLER_KEY) {
                Some(_) => matrix.without(&[SAMPLER_KEY]),
                None => matrix.clone(),
            }),
            sampler: matrix.and_then(|matrix| matrix.get(SAMPLER_KEY)).cloned(),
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

/// A lookalike in a script is valid for the shell, and `echo` may be meant to print it. So it draws
/// a warning, and no error.
fn warn_of_lookalike(run: &Node, options: &StepOptions, problems: &mut Diagnostics) {
    let Some(text) = run.text().filter(|text| !text.is_ascii()) else { return };
    if options.shell.as_ref().is_some_and(|words| !words.iter().any(|word| is_shell(word))) {
        return;
    }
    let code: String = if run.is_template() { literal_parts(text).collect() } else { text.into() };
    if let Some(found) = unquoted_lookalike(&code) {
        let message = format!("this script has {}, which the shell takes for text", found.name());
        let warning = Diagnostic::warning(&run.span, message).label(found.fix());
        problems.push(warning.help("if it is meant, put it in straight quotes"));
    }
}

/// Reads `action` or `run`. Returns `None` for a wrong type, which the shape check reports.
fn work(step: &Node, parameters: Node) -> Result<Option<Work>, Diagnostic> {
    if let Some(include) = step.entry("include").filter(|include| !include.value.is_null()) {
        if include.value.is_list() {
            return Ok(None);
        }
        return sub_workflow(step, include).map(Some);
    } else if let Some(steps) = step.entry("steps") {
        if !steps.value.is_list() && !steps.value.is_null() {
            return Ok(None);
        }
        return group(step, steps).map(Some);
    } else if let Some(finally) = step.entry("finally") {
        return Err(Diagnostic::error(
            &finally.key.span,
            "only a group or the playbook has `finally`",
        )
        .label("put this step's work under `steps`"));
    }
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

/// Checks the keys of a step that has `include`.
fn sub_workflow(step: &Node, include: &Entry) -> Result<Work, Diagnostic> {
    let fix = |name: &str| match name {
        "steps" | "finally" => Some("put the `include` into a step of this group"),
        "run" | "action" => Some("make this a step of its own"),
        "cwd" => Some("remove it: a sub-workflow runs in its own folder"),
        "whitelist" | "transform" => Some("move it into the included playbook"),
        _ => OF_ONE_STEP.contains(&name).then_some("move it into a step of the included playbook"),
    };
    if let Some((key, fix)) = step.entries().iter().find_map(|at| Some((at, fix(at.name())?))) {
        let message = format!("a step with `include` cannot have `{}`", key.name());
        return Err(Diagnostic::error(&key.key.span, message)
            .label(fix)
            .related(&include.key.span, "this runs a playbook")
            .help(vars_hint("include")));
    }
    check_tolerance(step).map(|()| Work::Group { finally: 0, end: 0 })
}

fn check_tolerance(group: &Node) -> Result<(), Diagnostic> {
    match group.get("on_failure") {
        Some(value) if !matches!(value.text(), Some("stop" | "continue")) => {
            Err(Diagnostic::error(&value.span, "a group's `on_failure` is `stop` or `continue`"))
        }
        _ => Ok(()),
    }
}

/// Checks the keys of a step that has `steps`.
fn group(step: &Node, steps: &Entry) -> Result<Work, Diagnostic> {
    check_tolerance(step)?;
    if let Some(entry) = OF_ONE_STEP.into_iter().find_map(|key| step.entry(key)) {
        let name = entry.name();
        Err(Diagnostic::error(&entry.key.span, format!("a group cannot have `{name}`"))
            .label("move it into one of the group's steps")
            .related(&steps.key.span, "this makes the step a group")
            .help(vars_hint("steps")))
    } else if steps.value.is_null() || steps.value.is_list() && steps.value.items().is_empty() {
        Err(Diagnostic::error(&steps.key.span, "this group has no steps")
            .label("indent its steps under this key"))
    } else {
        Ok(Work::Group { finally: 0, end: 0 })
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

/// The steps of a file or a profile, with those of its hooks, of `finally` and of groups.
pub fn each_step(top: &Node) -> impl Iterator<Item = &Node> {
    fn listed(holder: &Node) -> impl Iterator<Item = &Node> {
        holder.get_items("steps").iter().chain(holder.get_items("finally"))
    }
    let hooks = top.get_entries("hooks").iter().flat_map(|hook| hook.value.items());
    let mut steps: Vec<_> = listed(top).chain(hooks).collect();
    let mut next = 0;
    while let Some(step) = steps.get(next).copied() {
        steps.extend(listed(step));
        next += 1;
    }
    steps.into_iter()
}
