use std::collections::HashMap;

use super::check::{self, Level};
use super::settings::Settings;
use super::{PluginDeclaration, Step, resolve_text};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Entry, Node};

const MAX_STEPS: usize = 100_000;

pub struct Playbook {
    pub context: Vec<Entry>,
    pub plugins: Vec<PluginDeclaration>,
    /// They are checked even if every step has its own.
    pub defaults: Settings,
    pub steps: Vec<Step>,
}

impl Playbook {
    /// As much of a playbook as `root` holds. It is fit to run only if it adds no errors.
    pub fn read(root: &Node, problems: &mut Diagnostics) -> Self {
        let root = resolve_text(root, problems);
        let context = check::level(&root, Level::Top, problems);
        let defaults = Settings::default().overlaid(&root, problems);
        let plugins = root.get_entries("plugins");
        let steps: Vec<_> = step_nodes(&root, problems)
            .iter()
            .filter_map(|node| Step::read(node, &defaults, problems))
            .collect();
        check_ids(&steps, problems);
        Self {
            context,
            plugins: plugins
                .iter()
                .map(|entry| PluginDeclaration::read_entry(entry, problems))
                .collect(),
            defaults,
            steps,
        }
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

fn check_ids(steps: &[Step], problems: &mut Diagnostics) {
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
