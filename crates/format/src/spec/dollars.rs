//! Finds `$NAME` where no shell will expand it: in a path, a volume, or a variable such as PATH.

use std::ops::Range;

use super::BuiltIn;
use super::step::each_step;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::expression::{literal_parts, map_literal_text, plain_references};
use crate::yaml::{Entry, Kind, Node};

/// The keys that hold paths, at any depth below them. `*` stands for any key.
const PATHS: [&str; 22] = [
    "cwd",
    "env_file",
    "sources",
    "generates",
    "artifacts",
    "python",
    "include",
    "whitelist",
    "docker.volumes",
    "docker.devices",
    "docker.workspace",
    "docker.caches",
    "docker.cache_folder",
    "docker.tmpfs",
    "docker.ssh_agent.keys",
    "docker.services.*.volumes",
    "docker.services.*.workdir",
    "plugins.*.src",
    "plugins.*.allow.read",
    "plugins.*.allow.write",
    "plugins.*.tls.certs",
    "secrets.*.file",
];

/// The keys that hold environment variables.
const VARIABLES: [&str; 4] =
    ["env", "docker.environment", "docker.services.*.environment", "container.environment"];

/// The longest chain of references from one value to another that the check follows.
const MAX_REFERENCES: usize = 8;

/// Reports each `$NAME` in a playbook's paths, and in the context values that those paths refer to.
pub fn check(root: &Node, problems: &mut Diagnostics) {
    for holder in each_step(root).chain([root]) {
        map_paths(holder, &mut |value| {
            check_value(value, [holder, root], MAX_REFERENCES, problems);
            value.clone()
        });
    }
}

/// Escapes each `$NAME` in the paths of an imported playbook, so that the name stays literal as in
/// the other tool's file.
pub fn escape(root: &Node) -> Node {
    let escape = &mut |value: &Node| match value.text() {
        Some(text) if literal_parts(text).any(|part| find_variable(part).is_some()) => {
            Node::new_text(
                &value.span,
                &map_literal_text(text, |part| part.replace('$', "${{ '$' }}")),
            )
        }
        _ => value.clone(),
    };
    let mut root = map_paths(root, escape);
    for key in ["steps", "finally"] {
        if let Some(steps) = root.get(key).filter(|steps| steps.is_list()) {
            root = root.with(
                key,
                Node::new_list(
                    &steps.span,
                    steps.items().iter().map(|step| map_paths(step, escape)),
                ),
            );
        }
    }
    root
}

fn check_value(value: &Node, scopes: [&Node; 2], depth: usize, problems: &mut Diagnostics) {
    let Some(text) = value.text().filter(|text| text.contains('$')) else { return };
    let parts: Vec<_> =
        if value.is_template() { literal_parts(text).collect() } else { vec![text] };
    if let Some((written, name)) =
        parts.into_iter().find_map(|part| find_variable(part).map(|(at, name)| (&part[at], name)))
    {
        let error = Diagnostic::error(
            &value.span,
            format!("`{written}` is not expanded here, since no shell reads this value"),
        );
        let error = error.label(format!("write `${{{{ env.{name} }}}}`"));
        problems.push(error.help("for a literal `$`, write `${{ '$' }}`"));
    }
    for path in plain_references(value).into_iter().filter(|_| depth > 0) {
        let top = scopes.iter().find_map(|scope| {
            scope.get("vars").and_then(|vars| vars.get(&path[0])).or(scope.get(&path[0]))
        });
        let target = top
            .filter(|_| path[0] != "env")
            .and_then(|top| path[1..].iter().try_fold(top, |node, key| node.child(key)));
        for item in target.into_iter().flat_map(Node::one_or_many) {
            check_value(item, scopes, depth - 1, problems);
        }
    }
}

/// Returns the range and the name of the first `$NAME` or `${NAME}` in `text`.
fn find_variable(text: &str) -> Option<(Range<usize>, &str)> {
    text.match_indices('$').find_map(|(at, _)| {
        let start = at + 1 + usize::from(text[at + 1..].starts_with('{'));
        let rest = &text[start..];
        let name = &rest
            [..rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(rest.len())];
        let end = start + name.len();
        let end = if start > at + 1 {
            text[end..].find('}').map_or(end, |brace| end + brace + 1)
        } else {
            end
        };
        name.starts_with(|c: char| !c.is_ascii_digit()).then_some((at..end, name))
    })
}

/// Whether an environment variable seems to hold a path: its name suggests one, its value starts
/// with `$NAME/`, or its value extends the variable itself.
fn holds_a_path(entry: &Entry) -> bool {
    let text = entry.value.text().unwrap_or_default();
    let name = entry.name();
    ["PATH", "_DIR", "_DIRS", "HOME", "_ROOT", "TMPDIR"].iter().any(|ending| name.ends_with(ending))
        || find_variable(text).is_some_and(|(at, referenced)| {
            referenced == name || at.start == 0 && text[at.end..].starts_with('/')
        })
}

/// Applies `change` to each path in `holder`, which is a step or the top level.
fn map_paths(holder: &Node, change: &mut dyn FnMut(&Node) -> Node) -> Node {
    let mut holder = holder.clone();
    if !holder.any_scalar(&|scalar| scalar.text.contains('$')) {
        return holder;
    }
    let action = holder.get_text("action").unwrap_or_default();
    let parameters = BuiltIn::named(action).map_or(&[][..], |built_in| built_in.paths);
    for pattern in PATHS.iter().chain(parameters) {
        holder = map_at(&holder, pattern, &mut |node| map_scalars(node, change));
    }
    for pattern in VARIABLES
        .iter()
        .filter(|pattern| !pattern.starts_with("container") || !parameters.is_empty())
    {
        holder = map_at(&holder, pattern, &mut |variables| {
            let is_path = |item: &Node| {
                let pair = item.text().and_then(|text| text.split_once('='));
                pair.is_some_and(|(name, value)| {
                    holds_a_path(&Entry::named(name, Node::new_text(&item.span, value)))
                })
            };
            match &variables.kind {
                Kind::Map(_) => map_values(variables, &mut |entry| {
                    if holds_a_path(entry) { change(&entry.value) } else { entry.value.clone() }
                }),
                Kind::List(items) => Node::new_list(
                    &variables.span,
                    items
                        .iter()
                        .map(|item| if is_path(item) { change(item) } else { item.clone() }),
                ),
                Kind::Scalar(_) => variables.clone(),
            }
        });
    }
    holder
}

/// Applies `change` to the values that `pattern` selects. The pattern has `.` between levels and
/// `*` for any key or any item of a list.
fn map_at(node: &Node, pattern: &str, change: &mut dyn FnMut(&Node) -> Node) -> Node {
    let (key, rest) = pattern.split_once('.').unwrap_or((pattern, ""));
    if let (Kind::List(items), "*") = (&node.kind, key) {
        return Node::new_list(&node.span, items.iter().map(|item| map_at(item, rest, change)));
    }
    if node.entry(key).is_none() && key != "*" {
        return node.clone();
    }
    map_values(node, &mut |entry| match rest {
        _ if key != "*" && key != entry.name() => entry.value.clone(),
        "" => change(&entry.value),
        _ => map_at(&entry.value, rest, change),
    })
}

fn map_scalars(node: &Node, change: &mut dyn FnMut(&Node) -> Node) -> Node {
    match &node.kind {
        Kind::Scalar(_) => change(node),
        Kind::List(items) => {
            Node::new_list(&node.span, items.iter().map(|item| map_scalars(item, change)))
        }
        Kind::Map(_) => map_values(node, &mut |entry| map_scalars(&entry.value, change)),
    }
}

fn map_values(node: &Node, value: &mut dyn FnMut(&Entry) -> Node) -> Node {
    if !node.is_map() {
        return node.clone();
    }
    Node::new_map(
        &node.span,
        node.entries().iter().map(|entry| Entry { key: entry.key.clone(), value: value(entry) }),
    )
}
