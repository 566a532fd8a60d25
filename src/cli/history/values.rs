//! Flattens contexts and results into short values by path, which can be compared and shown.

use indexmap::{IndexMap, IndexSet};
use playbook_driver::history::{Json, StoredRun, StoredTask};
use playbook_driver::reuse::ValueDigests;
use playbook_format::diagnostic::{count, shorten};
use playbook_format::mask::Mask;
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::Value;

/// A larger value is described, and told from others by its digest.
const MAX_BYTES: usize = 200;

/// A larger or deeper mapping is data, and counts as one value.
const MAX_ENTRIES: usize = 64;
const MAX_DEPTH: usize = 4;

/// The variables that playbook itself adds to a context.
const BUILT_IN: [&str; 4] = ["playbook", "arg-resume", "docker-step", "fork_uuid"];

/// How many steps, or values of a sweep, a row lists.
const MAX_LISTED: usize = 6;

/// Values by their paths, such as `model.depth`.
pub type Values = IndexMap<String, Json>;

/// Remembers the digests of large values, which many tasks share.
pub struct Flattener(ValueDigests);

impl Default for Flattener {
    fn default() -> Self {
        Self(ValueDigests::new(&Mask::default()))
    }
}

impl Flattener {
    pub fn context(&self, run: &StoredRun, task: &StoredTask) -> Values {
        let mut values = Values::new();
        for entry in run.context(task).iter().filter(|entry| !BUILT_IN.contains(&entry.name())) {
            self.add(entry.name().into(), &entry.value, 1, &mut values);
        }
        values
    }

    /// Like `context`, and each of `paths` is a value of its own even inside a larger one.
    pub fn context_with(&self, run: &StoredRun, task: &StoredTask, paths: &[String]) -> Values {
        let mut values = self.context(run, task);
        let inner: Vec<_> =
            paths.iter().filter(|path| path.contains('.') && !values.contains_key(*path)).collect();
        let entries = if inner.is_empty() { Vec::new() } else { run.context(task) };
        for path in inner {
            let mut keys = path.split('.');
            let first = keys.next();
            let top = entries.iter().find(|entry| Some(entry.name()) == first);
            if let Some(node) = top.and_then(|top| keys.try_fold(&top.value, Node::child)) {
                self.add(path.clone(), node, path.split('.').count(), &mut values);
            }
        }
        values
    }

    /// A result that is not a mapping has the path `result`.
    pub fn result(&self, task: &StoredTask) -> Values {
        let mut values = Values::new();
        match task.end.as_ref().and_then(|end| end.result.as_ref()).map(Json::node) {
            Some(result) if result.is_map() => {
                for entry in result.entries() {
                    self.add(entry.name().into(), &entry.value, 1, &mut values);
                }
            }
            Some(result) if !result.is_null() => self.add("result".into(), &result, 1, &mut values),
            _ => {}
        }
        values
    }

    fn add(&self, path: String, node: &Node, depth: usize, values: &mut Values) {
        if (1..=MAX_ENTRIES).contains(&node.entries().len()) && depth < MAX_DEPTH {
            for entry in node.entries() {
                self.add(format!("{path}.{}", entry.name()), &entry.value, depth + 1, values);
            }
        } else if room_left(node, MAX_BYTES).is_some() {
            values.insert(path, Json::of(&node.to_value()));
        } else {
            let what = match node.text() {
                Some(text) => shorten(text, 30).into(),
                None => count(node.items().len() + node.entries().len(), "item"),
            };
            let described = format!("{what} (digest {:.8})", self.0.item(node));
            values.insert(path, Json::of(&Value::Text(described)));
        }
    }
}

/// How much of `room` is left after `node`. The cost is bounded by `room`, however large `node` is.
fn room_left(node: &Node, room: usize) -> Option<usize> {
    let room = room.checked_sub(1 + node.text().map_or(0, str::len))?;
    let parts = node.entries().iter().flat_map(|Entry { key, value }| [key, value]);
    node.items().iter().chain(parts).try_fold(room, |room, part| room_left(part, room))
}

/// Joins the first of `values`, and counts the rest.
pub fn listed(values: &IndexSet<String>) -> String {
    let shown: Vec<_> = values.iter().take(MAX_LISTED).map(String::as_str).collect();
    match values.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Like `listed`, for one of the `sides` of a comparison. Long lists may differ only past their
/// first values, so the values that all sides share are then counted and not listed.
pub fn contrasted(own: &IndexSet<String>, sides: &[Option<&IndexSet<String>>]) -> String {
    let is_long = sides.iter().flatten().any(|side| side.len() > MAX_LISTED);
    let is_shared =
        |value: &String| sides.iter().all(|side| side.is_some_and(|it| it.contains(value)));
    let others: IndexSet<_> = own.iter().filter(|value| !is_shared(value)).cloned().collect();
    match own.len() - others.len() {
        shared if shared == 0 || !is_long => listed(own),
        shared if others.is_empty() => format!("{shared} in common"),
        shared => format!("{}, besides {shared} in common", listed(&others)),
    }
}

/// The id of the task's step, or else its label.
pub fn step_name<'a>(run: &'a StoredRun, task: &'a StoredTask) -> &'a str {
    let step = run.step(task.head.step);
    step.map_or(&task.head.label, |step| step.id.as_ref().unwrap_or(&step.label))
}

/// The task's step with its parameters, as in `fit lr=0.1`.
pub fn task_name(run: &StoredRun, task: &StoredTask) -> String {
    let parameters = task.head.parameters.node();
    let each = parameters
        .entries()
        .iter()
        .map(|entry| format!(" {}={}", entry.name(), shorten(&entry.value.spelled(), 40)));
    [step_name(run, task).to_owned()].into_iter().chain(each).collect()
}
