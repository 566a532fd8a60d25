//! A whole playbook, read from its merged tree.

use super::check::Level;
use super::settings::StepSettings;
use super::step_list::{Defaults, StepList};
use super::step_options::StepOptions;
use super::{MAX_STEPS, PluginDeclaration, Secret, StepSpec, check};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::expression;
use crate::yaml::{Entry, Node};

pub struct Playbook {
    pub context: Vec<Entry>,
    pub plugins: Vec<PluginDeclaration>,
    pub secrets: Vec<Secret>,
    /// The top level's settings, which are checked even if every step overrides them.
    pub defaults: StepSettings,
    /// The entries of `steps` and then of `finally`, with the hooks inserted. A group is followed
    /// by the steps inside it.
    pub steps: Vec<StepSpec>,
    /// The index in `steps` of the first step of `finally`.
    pub finally: usize,
}

impl Playbook {
    /// Reads as much of a playbook as `root` holds. The result may run only if no error was added
    /// to `problems`.
    pub fn read(root: &Node, problems: &mut Diagnostics) -> Self {
        Self::read_under(root, &Node::new_map(&root.span, []), problems)
    }

    /// Like `read`, for a sub-workflow. `given` has the defaults that the including step sets, which
    /// override those of `root` as a group's would.
    pub fn read_under(root: &Node, given: &Node, problems: &mut Diagnostics) -> Self {
        let context = check::level(root, Level::Top, problems);
        for entry in &context {
            expression::refuse_secrets(&entry.value, "the top-level context", problems);
        }
        let defaults = StepSettings::default().overridden_by(root);
        StepOptions::read(StepOptions::effective(root, &Node::new_map(&root.span, [])), problems);

        let nodes = step_nodes(root, problems);
        let top =
            Defaults::of_top(StepOptions::effective(root, given), defaults.overridden_by(given));
        let mut list = StepList::new(root, problems);
        list.add(nodes, &top);
        let finally = list.len();
        list.add(root.get_items("finally"), &top);
        let steps = list.finish();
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
