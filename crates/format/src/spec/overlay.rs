//! Merges playbooks: a file overrides the files that it includes, and a profile overrides a file.

use super::{HopKey, keys, python};
use crate::expression;
use crate::yaml::{Entry, Node, Type};

/// The reserved mappings that are merged key by key across included files.
const MERGED_BY_KEY: [&str; 5] = ["env", "vars", "plugins", "secrets", "profiles"];

/// Merges the file `included` into the file `higher`, which overrides it.
pub fn include(included: &Node, higher: &Node) -> Node {
    overlay(included, higher, |key, lower, higher| match key {
        "steps" | "finally" => concatenated(lower, higher),
        // The first file that exports a name wins.
        "whitelist" if !higher.is_null() => concatenated(higher, lower),
        "hooks" => lower.combined(higher, &|_, lower, higher| concatenated(lower, higher)),
        _ if MERGED_BY_KEY.contains(&key) && !higher.is_null() => {
            lower.combined(higher, &|_, _, higher| higher.clone())
        }
        _ => higher.clone(),
    })
}

/// Merges `profile` into `playbook`, which the profile overrides.
pub fn profile(playbook: &Node, profile: &Node) -> Node {
    overlay(playbook, profile, |key, lower, higher| match key {
        "vars" => lower.combined(higher, &|_, _, higher| higher.clone()),
        "python" => with_short_forms(&python::without_overridden(lower, higher), higher, "path"),
        _ if keys::is_reserved(key) => match HopKey::named(key).and_then(|hop| hop.short_for) {
            Some(main) => with_short_forms(lower, higher, main),
            None => lower.merged(higher),
        },
        _ => higher.clone(),
    })
}

/// Merges two values of a key whose text is short for a mapping of `main` alone.
fn with_short_forms(lower: &Node, higher: &Node, main: &str) -> Node {
    let long = |short: &Node| Node::new_map(&short.span, [Entry::named(main, short.clone())]);
    // A whole expression may yield a mapping, or null.
    let is_short = |node: &Node| match node.scalar_type() {
        Some(Type::Template) => !node.text().is_some_and(expression::is_whole),
        other => other == Some(Type::Text),
    };
    if higher.is_map() && lower.text().is_some() {
        long(lower).merged(higher)
    } else if lower.is_map() && is_short(higher) {
        lower.merged(&long(higher))
    } else {
        lower.merged(higher)
    }
}

fn overlay(lower: &Node, higher: &Node, merge: impl Fn(&str, &Node, &Node) -> Node) -> Node {
    // `vars` overrides only the unreserved keys of its own layer, and not those of a higher layer.
    let is_replaced =
        |entry: &&Entry| !keys::is_reserved(entry.name()) && higher.entry(entry.name()).is_some();
    let lower = match lower.get("vars") {
        Some(vars) if vars.is_map() => lower.with(
            "vars",
            Node::new_map(
                &vars.span,
                vars.entries().iter().filter(|entry| !is_replaced(entry)).cloned(),
            ),
        ),
        _ => lower.clone(),
    };
    lower.combined(higher, &merge)
}

/// Joins two lists. A value that is not a list is returned as it is, for the shape check to report.
fn concatenated(first: &Node, second: &Node) -> Node {
    match [first, second].into_iter().find(|node| !node.is_list() && !node.is_null()) {
        Some(not_a_list) => not_a_list.clone(),
        None => Node::new_list(&second.span, first.items().iter().chain(second.items()).cloned()),
    }
}
