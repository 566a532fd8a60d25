//! `${{ }}` in text. It is refused for now, so that no playbook comes to rely on it being literal.

use super::not_built;
use crate::diagnostic::Diagnostics;
use crate::yaml::{Entry, Kind, Node};

const OPEN: &str = "${{";
const ESCAPED: &str = "$${{";

/// `node` with each `$${{` turned into the `${{` that it stands for.
pub fn resolve_text(node: &Node, problems: &mut Diagnostics) -> Node {
    if node.span.source.text.contains("{{") { resolve(node, problems) } else { node.clone() }
}

fn resolve(node: &Node, problems: &mut Diagnostics) -> Node {
    if !mentions_expression(node) {
        return node.clone();
    }
    let kind = match &node.kind {
        Kind::Scalar(scalar) => {
            if scalar.text.split(ESCAPED).any(|part| part.contains(OPEN)) {
                let error = not_built(&node.span, "the expression `${{ }}`");
                problems.push(error.label("write `$${{` for a literal `${{`"));
            }
            return Node::new_text(&node.span, &scalar.text.replace(ESCAPED, OPEN));
        }
        Kind::List(items) => Kind::List(items.iter().map(|item| resolve(item, problems)).collect()),
        Kind::Map(entries) => {
            let resolved = entries.iter().map(|entry| Entry {
                key: entry.key.clone(),
                value: resolve(&entry.value, problems),
            });
            Kind::Map(resolved.collect())
        }
    };
    Node { span: node.span.clone(), kind }
}

fn mentions_expression(node: &Node) -> bool {
    match &node.kind {
        Kind::Scalar(scalar) => scalar.text.contains(OPEN),
        Kind::List(items) => items.iter().any(mentions_expression),
        Kind::Map(entries) => entries.iter().any(|entry| mentions_expression(&entry.value)),
    }
}
