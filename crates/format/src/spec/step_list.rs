//! Reads lists of steps into one flat list, in which a group is followed by the steps inside it.

use std::collections::HashMap;

use super::hooks::Hooks;
use super::settings::StepSettings;
use super::step_options::StepOptions;
use super::{MAX_STEPS, StepSpec, Work};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::Node;

const MAX_HOOK_DEPTH: usize = 32;

/// What the top level or a group gives to its steps.
pub(super) struct Defaults {
    /// The keys that a step's options inherit.
    pub options: Node,
    pub settings: StepSettings,
    /// The index of the group.
    group: Option<usize>,
    /// What the full ids of the steps start with.
    prefix: String,
}

/// The steps of one playbook while they are read.
pub(super) struct StepList<'a> {
    steps: Vec<StepSpec>,
    hooks: Hooks<'a>,
    /// How many hooks enclose the step that is being read.
    hook_depth: usize,
    problems: &'a mut Diagnostics,
}

impl Defaults {
    pub fn of_top(options: Node, settings: StepSettings) -> Self {
        Self { options, settings, group: None, prefix: String::new() }
    }
}

impl<'a> StepList<'a> {
    pub fn new(root: &'a Node, problems: &'a mut Diagnostics) -> Self {
        Self { steps: Vec::new(), hooks: Hooks::read(root, problems), hook_depth: 0, problems }
    }

    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Adds the steps of `nodes`, each with its hooks around it.
    pub fn add(&mut self, nodes: &[Node], defaults: &Defaults) {
        for node in nodes {
            if self.steps.len() >= MAX_STEPS {
                let message = format!("this step is past the limit of {MAX_STEPS} steps");
                let error = Diagnostic::error(&node.span, message);
                return self
                    .problems
                    .push(error.help("split the playbook, or loop inside one step"));
            }
            if let Some(step) = StepSpec::read(node, defaults, self.problems) {
                self.add_with_hooks(step, node, defaults);
            }
        }
    }

    pub fn finish(self) -> Vec<StepSpec> {
        self.hooks.report_unused(&self.steps, self.problems);
        check_ids(&self.steps, self.problems);
        self.steps
    }

    fn add_with_hooks(&mut self, mut step: StepSpec, node: &Node, defaults: &Defaults) {
        step.group = defaults.group;
        step.full_id = step.id.as_ref().map(|(id, _)| format!("{}{id}", defaults.prefix));
        let id = step.full_id.as_ref().filter(|_| self.hook_depth < MAX_HOOK_DEPTH);
        let [before, after] = id.map_or([&[][..]; 2], |id| self.hooks.take(id));
        let first = self.steps.len();
        self.add_hooks(before, defaults);
        let anchor = self.steps.len();
        self.steps.push(step);
        if matches!(self.steps[anchor].work, Work::Group { .. }) {
            self.add_inside(anchor, node, defaults);
        }
        self.add_hooks(after, defaults);
        let tags = self.steps[anchor].tags.clone();
        for (index, other) in self.steps.iter_mut().enumerate().skip(first) {
            if index != anchor {
                other.tags.extend(tags.iter().cloned());
                if other.group == defaults.group {
                    other.hook_of.get_or_insert(anchor);
                }
            }
        }
    }

    fn add_hooks(&mut self, nodes: &[Node], defaults: &Defaults) {
        self.hook_depth += 1;
        self.add(nodes, defaults);
        self.hook_depth -= 1;
    }

    /// Adds the steps of the group with `index`, which is written as `node`.
    fn add_inside(&mut self, index: usize, node: &Node, outer: &Defaults) {
        let group = &self.steps[index];
        let defaults = Defaults {
            options: StepOptions::effective(&outer.options, node),
            settings: group.settings.clone(),
            group: Some(index),
            prefix: group.full_id.clone().unwrap_or_else(|| (index + 1).to_string()) + ".",
        };
        self.add(node.get_items("steps"), &defaults);
        let finally = self.steps.len();
        self.add(node.get_items("finally"), &defaults);
        self.steps[index].work = Work::Group { finally, end: self.steps.len() };
    }
}

fn check_ids(steps: &[StepSpec], problems: &mut Diagnostics) {
    let mut seen: HashMap<&str, &Span> = HashMap::new();
    for (id, (_, span)) in
        steps.iter().filter_map(|step| step.full_id.as_ref().zip(step.id.as_ref()))
    {
        if let Some(first) = seen.insert(id, span) {
            problems.push(
                Diagnostic::error(span, format!("two steps have the id `{id}`"))
                    .label("give this one another")
                    .related(first, "first used here"),
            );
        }
    }
}
