//! What a playbook offers on the command line: its ids, profiles and values. Reading an outline
//! loads no plugin, and works on a playbook with mistakes too.

use playbook_format::spec;
use playbook_format::yaml::{Entry, Node};

/// How deep hooks are followed, since a hook may name itself.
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
    /// The names of the step's own variables and axes.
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

impl Outline {
    pub fn of(root: &Node) -> Self {
        let mut outline = Self {
            steps: Vec::new(),
            profiles: root.get_entries("profiles").to_vec(),
            values: variables(root).cloned().collect(),
        };
        let top =
            Place { prefix: Some(String::new()), tags: Vec::new(), is_finally: false, depth: 0 };
        outline.add_parts(root, &top, &mut root.get_entries("hooks").iter().collect());
        outline
    }

    /// Adds the steps of `holder`, which is a playbook or a group.
    fn add_parts(&mut self, holder: &Node, place: &Place, hooks: &mut Vec<&Entry>) {
        self.add_steps(holder.get_items("steps"), place, hooks);
        let last = Place { is_finally: true, ..place.clone() };
        self.add_steps(holder.get_items("finally"), &last, hooks);
    }

    fn add_steps(&mut self, steps: &[Node], place: &Place, hooks: &mut Vec<&Entry>) {
        for step in steps.iter().filter(|_| place.depth < MAX_DEPTH) {
            let own_id = step.get_text("id");
            let id = place.prefix.as_ref().zip(own_id).map(|(prefix, id)| format!("{prefix}{id}"));
            let own_tags = step.get("tags").into_iter().flat_map(Node::texts);
            let mut tags = place.tags.clone();
            tags.extend(own_tags.map(String::from).filter(|tag| !place.tags.contains(tag)));
            let beside = Place { tags: tags.clone(), depth: place.depth + 1, ..place.clone() };
            let inside = Place { prefix: id.as_ref().map(|id| format!("{id}.")), ..beside.clone() };
            let keys = variables(step).chain(step.get_entries("matrix"));

            self.add_steps(take_hook(hooks, "before_", id.as_deref()), &beside, hooks);
            self.steps.push(OutlineStep {
                id: id.clone(),
                name: step.get_text("name").map(Into::into),
                tags,
                is_finally: place.is_finally,
                keys: keys.map(|entry| entry.name().into()).collect(),
            });
            self.add_parts(step, &inside, hooks);
            self.add_steps(take_hook(hooks, "after_", id.as_deref()), &beside, hooks);
        }
    }
}

fn take_hook<'a>(hooks: &mut Vec<&'a Entry>, side: &str, id: Option<&str>) -> &'a [Node] {
    let is_wanted = |hook: &&Entry| id.is_some() && hook.name().strip_prefix(side) == id;
    hooks.iter().position(is_wanted).map_or(&[], |index| hooks.swap_remove(index).value.items())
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
