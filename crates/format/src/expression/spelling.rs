//! Restores the spelling of a number such as `3.10`, which minijinja knows only by its value.

use std::cell::LazyCell;

use super::references::References;
use crate::diagnostic::Span;
use crate::yaml::{Entry, Kind, Node, Scalar, Type};

/// The most unusual spellings that are considered for one expression.
const MAX_SPELLINGS: usize = 1000;

/// Returns `value` with its numbers spelled as in `given`, the inputs of the expression. `as_text`
/// evaluates the expression again, with each scalar as the text that was written.
pub fn restore<'a>(
    value: Node,
    given: impl Iterator<Item = &'a Node>,
    references: &References,
    span: &Span,
    as_text: impl FnOnce() -> Option<Node>,
) -> Node {
    if references.only_joins && value.scalar_type() == Some(Type::Text) {
        return as_text().unwrap_or(value);
    }
    // A list or mapping that passed through unchanged still has its own span and spelling.
    if references.converts
        || value.span != *span
        || !value.any_scalar(&|scalar| matches!(scalar.ty, Type::Int | Type::Float))
    {
        return value;
    }
    // The second evaluation distinguishes `3.1` from `3.10` if both were given.
    let exact = LazyCell::new(|| {
        let spelled = value.is_number().then(as_text).flatten()?;
        let text = spelled.text()?;
        let kind = Kind::Scalar(Scalar { text: text.into(), ty: Type::of_plain(text) });
        Some(Node { kind, ..spelled }).filter(|number| number.to_value() == value.to_value())
    });
    let mut unusual = Vec::new();
    for input in given {
        // Each task of a sweep may pick one number from a large input, and must not search it all.
        if input.is_large()
            && let Some(exact) = &*exact
        {
            return exact.clone();
        }
        collect(input, &mut unusual);
    }
    if unusual.is_empty() {
        return value.clone();
    }
    exact.clone().unwrap_or_else(|| respell(&value, &unusual))
}

/// Collects the numbers that are not written the way that they print.
fn collect<'a>(node: &'a Node, unusual: &mut Vec<&'a Node>) {
    if node.is_number()
        && unusual.len() < MAX_SPELLINGS
        && Node::from_value(&node.span, &node.to_value()).text() != node.text()
    {
        unusual.push(node);
    }
    let children = node.items().iter().chain(node.entries().iter().map(|entry| &entry.value));
    children.for_each(|child| collect(child, unusual));
}

fn respell(computed: &Node, unusual: &[&Node]) -> Node {
    let inner = |node: &Node| respell(node, unusual);
    match &computed.kind {
        Kind::Scalar(_) if !computed.is_number() => computed.clone(),
        Kind::Scalar(scalar) => {
            let value = scalar.value();
            unusual
                .iter()
                .copied()
                .find(|given| given.to_value() == value)
                .unwrap_or(computed)
                .clone()
        }
        Kind::List(items) => Node::new_list(&computed.span, items.iter().map(inner)),
        Kind::Map(entries) => Node::new_map(
            &computed.span,
            entries
                .iter()
                .map(|entry| Entry { key: entry.key.clone(), value: inner(&entry.value) }),
        ),
    }
}
