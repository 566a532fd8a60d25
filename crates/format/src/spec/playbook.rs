//! A whole playbook, read from its merged tree.

use std::collections::HashMap;

use super::check::Level;
use super::hooks::Hooks;
use super::settings::StepSettings;
use super::step_options::StepOptions;
use super::{MAX_STEPS, PluginDeclaration, Secret, StepSpec, check};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::expression;
use crate::yaml::{Entry, Node};

pub struct Playbook {
    pub context: Vec<Entry>,
    pub plugins: Vec<PluginDeclaration>,
    pub secrets: Vec<Secret>,
    /// The top level's settings, which are checked even if every step overrides them.
    pub defaults: StepSettings,
    /// The entries of `steps` and then of `finally`, with the hooks inserted.
    pub steps: Vec<StepSpec>,
    /// The index in `steps` of the first step of `finally`.
    pub finally: usize,
}

impl Playbook {
    /// Reads as much of a playbook as `root` holds. The result may run only if no error was added
    /// to `problems`.
    pub fn read(root: &Node, problems: &mut Diagnostics) -> Self {
        let context = check::level(root, Level::Top, problems);
        for entry in &context {
            expression::refuse_secrets(&entry.value, "the top-level context", problems);
        }
        let defaults = StepSettings::default().overridden_by(root);
        StepOptions::read(StepOptions::effective(root, &Node::new_map(&root.span, [])), problems);

        let mut hooks = Hooks::read(root, problems);
        let mut steps = Vec::new();
        let mut read = |node: &Node, problems: &mut Diagnostics| {
            StepSpec::read(node, root, &defaults, problems)
        };
        hooks.splice(step_nodes(root, problems), &mut steps, &mut read, problems);
        let finally = steps.len();
        hooks.splice(root.get_items("finally"), &mut steps, &mut read, problems);
        hooks.report_unused(&steps, problems);
        check_ids(&steps, problems);
        Self {
            context,
            plugins: root
                .get_entries("plugins")
                .iter()
                .map(|entry| PluginDeclaration::read_entry(entry, problems))
                .collect(),
            secrets: root
                .get_entries("secrets")
                .iter()
                .filter_map(|entry| problems.ok(Secret::read(entry)))
                .collect(),
            defaults,
            steps,
            finally,
        }
    }

    /// Checks the reserved keys of `root` that `part` has too.
    pub fn check_keys(root: &Node, part: &Node, problems: &mut Diagnostics) {
        let shared = root.entries().iter().filter(|entry| part.entry(entry.name()).is_some());
        check::level(&Node::new_map(&root.span, shared.cloned()), Level::Top, problems);
    }
}

fn step_nodes<'a>(root: &'a Node, problems: &mut Diagnostics) -> &'a [Node] {
    let Some(steps) = root.get("steps") else {
        let message = if root.is_null() {
            "this file is empty, and a playbook needs `steps`".into()
        } else if root.is_map() {
            "this playbook has no `steps`".into()
        } else {
            format!("a playbook is a mapping with `steps`, not {}", root.describe())
        };
        let span = root.entry("steps").map_or(&root.span, |steps| &steps.key.span);
        problems.push(
            Diagnostic::error(span, message).help("list them as in `steps: [{run: echo hello}]`"),
        );
        return &[];
    };
    if let Some(extra) = steps.items().get(MAX_STEPS) {
        let error = Diagnostic::error(
            &extra.span,
            format!("this step is past the limit of {MAX_STEPS} steps"),
        );
        problems.push(error.help("split the playbook, or loop inside one step"));
        return &[];
    }
    steps.items()
}

fn check_ids(steps: &[StepSpec], problems: &mut Diagnostics) {
    let mut seen: HashMap<&str, &Span> = HashMap::new();
    for (id, span) in steps.iter().filter_map(|step| step.id.as_ref()) {
        if let Some(first) = seen.insert(id, span) {
            problems.push(
                Diagnostic::error(span, format!("two steps have the id `{id}`"))
                    .label("give this one another")
                    .related(first, "first used here"),
            );
        }
    }
}
