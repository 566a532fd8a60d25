//! What a playbook offers on the command line: its ids, profiles and values. Reading an outline
//! loads no plugin, and works on a playbook with mistakes too.

use std::collections::HashMap;
use std::path::PathBuf;

use playbook_format::context::Overrides;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::yaml::{Entry, Node};
use playbook_format::{paths, spec, yaml};

use super::Composer;
use super::workflow::playbook_at;
use crate::DriverContext;

/// How deep hooks, groups and sub-workflows are followed.
const MAX_DEPTH: usize = 64;

/// The names in a composed playbook.
#[derive(Default)]
pub struct Outline {
    /// The steps in the order of the file, each group before its inner steps.
    pub steps: Vec<OutlineStep>,
    pub profiles: Vec<Entry>,
    /// The variables at the top level.
    pub values: Vec<Entry>,
}

pub struct OutlineStep {
    /// The step's id, after the ids of its groups, as in `each.align`. `None` if the step or one of
    /// its groups has no id.
    pub id: Option<String>,
    pub name: Option<String>,
    /// The step's tags, with those of its groups and of the step that it is a hook of.
    pub tags: Vec<String>,
    pub is_finally: bool,
    /// The names of the step's own variables and axes. There are none inside a sub-workflow, which
    /// the command line's values do not reach.
    pub keys: Vec<String>,
}

/// What the steps of one list inherit.
#[derive(Clone)]
struct Place {
    prefix: Option<String>,
    tags: Vec<String>,
    is_finally: bool,
    depth: usize,
}

/// The walk through a playbook and its sub-workflows.
struct Walk<'a> {
    sub_workflows: &'a SubWorkflows,
    /// The sub-workflows that enclose the current step, so that a cycle ends.
    open: Vec<PathBuf>,
    steps: Vec<OutlineStep>,
}

/// The composed local sub-workflows by their resolved paths. `None` stands for an unreadable one.
type SubWorkflows = HashMap<PathBuf, Option<Node>>;

impl Outline {
    /// `root` is a composed playbook. The steps inside a remote sub-workflow are left out.
    pub async fn of(root: &Node, driver: &DriverContext) -> Self {
        let sub_workflows = read_sub_workflows(root, driver).await;
        let mut walk = Walk { sub_workflows: &sub_workflows, open: Vec::new(), steps: Vec::new() };
        let top =
            Place { prefix: Some(String::new()), tags: Vec::new(), is_finally: false, depth: 0 };
        walk.add_playbook(root, &top);
        Self {
            steps: walk.steps,
            profiles: root.get_entries("profiles").to_vec(),
            values: variables(root).cloned().collect(),
        }
    }
}

impl Walk<'_> {
    fn add_playbook(&mut self, root: &Node, place: &Place) {
        let entries = root.get_entries("hooks").iter();
        let by_name = entries.map(|entry| (entry.name(), entry.value.items())).collect();
        let prefix_length = place.prefix.as_ref().map_or(0, String::len);
        self.add_parts(root, place, &mut Hooks { by_name, prefix_length });
    }

    fn add_sub_workflow(&mut self, step: &Node, place: &Place) {
        if let Some(path) = included_file(step).filter(|path| !self.open.contains(path))
            && let Some(Some(root)) = self.sub_workflows.get(&path)
        {
            self.open.push(path);
            self.add_playbook(root, place);
            self.open.pop();
        }
    }

    /// Adds the steps of `holder`, which is a playbook or a group.
    fn add_parts(&mut self, holder: &Node, place: &Place, hooks: &mut Hooks) {
        self.add_steps(holder.get_items("steps"), place, hooks);
        let last = Place { is_finally: true, ..place.clone() };
        self.add_steps(holder.get_items("finally"), &last, hooks);
    }

    fn add_steps(&mut self, steps: &[Node], place: &Place, hooks: &mut Hooks) {
        for step in steps {
            if place.depth >= MAX_DEPTH || self.steps.len() >= spec::MAX_STEPS {
                return;
            }
            let own_id = step.get_text("id");
            let id = place.prefix.as_ref().zip(own_id).map(|(prefix, id)| format!("{prefix}{id}"));
            let own_tags = step.get("tags").into_iter().flat_map(Node::texts);
            let mut tags = place.tags.clone();
            tags.extend(own_tags.map(String::from).filter(|tag| !place.tags.contains(tag)));
            let beside = Place { tags: tags.clone(), depth: place.depth + 1, ..place.clone() };
            let inside = Place { prefix: id.as_ref().map(|id| format!("{id}.")), ..beside.clone() };
            let axes = step.get_entries("matrix").iter();
            let keys = variables(step)
                .chain(axes.filter(|axis| axis.name() != playbook_format::spec::SAMPLER_KEY));

            self.add_steps(hooks.take("before_", id.as_deref()), &beside, hooks);
            self.steps.push(OutlineStep {
                id: id.clone(),
                name: step.get_text("name").map(Into::into),
                tags,
                is_finally: place.is_finally,
                keys: keys
                    .filter(|_| self.open.is_empty())
                    .map(|entry| entry.name().into())
                    .collect(),
            });
            self.add_parts(step, &inside, hooks);
            self.add_sub_workflow(step, &inside);
            self.add_steps(hooks.take("after_", id.as_deref()), &beside, hooks);
        }
    }
}

/// The hooks of one playbook whose steps have not been met yet.
struct Hooks<'a> {
    by_name: HashMap<&'a str, &'a [Node]>,
    /// How much of an id the including steps have added, which the playbook's hooks leave out.
    prefix_length: usize,
}

impl<'a> Hooks<'a> {
    fn take(&mut self, side: &str, id: Option<&str>) -> &'a [Node] {
        let name = id.map(|id| format!("{side}{}", &id[self.prefix_length..]));
        name.and_then(|name| self.by_name.remove(name.as_str())).unwrap_or_default()
    }
}

/// Reads each file once. A run reports the mistakes in these files.
async fn read_sub_workflows(root: &Node, driver: &DriverContext) -> SubWorkflows {
    let mut files = SubWorkflows::new();
    let mut holders = vec![root.clone()];
    while let Some(holder) = holders.pop() {
        let hooks = holder.get_entries("hooks").iter().flat_map(|hook| hook.value.items());
        for step in holder.get_items("steps").iter().chain(holder.get_items("finally")).chain(hooks)
        {
            holders.push(step.clone());
            if let Some(path) = included_file(step).filter(|path| !files.contains_key(path)) {
                let mut inner = None;
                if let Some(file) = yaml::read_leniently(&path) {
                    let overrides = Overrides::default();
                    let mut problems = Diagnostics::default();
                    let composer = Composer::new(driver, &overrides, &mut problems);
                    inner = Some(composer.compose(&file, &[]).await.0);
                }
                holders.extend(inner.clone());
                files.insert(path, inner);
            }
        }
    }
    files
}

/// The regular file that the `include` of `step` names, if any.
fn included_file(step: &Node) -> Option<PathBuf> {
    let (text, span) = step.get("include")?.get_or_self("src")?.located_text()?;
    Some(playbook_at(&paths::locate(&span.source.folder, &text))).filter(|path| path.is_file())
}

/// The variables of a playbook or of a step. An entry of `vars` overrides a key beside it.
fn variables(node: &Node) -> impl Iterator<Item = &Entry> {
    let vars = node.get("vars");
    let is_loose = move |entry: &&Entry| {
        !spec::is_reserved(entry.name())
            && vars.is_none_or(|vars| vars.entry(entry.name()).is_none())
    };
    node.entries().iter().filter(is_loose).chain(node.get_entries("vars"))
}
