//! minijinja knows a number by its value. This gives `3.10` its spelling back.

use super::references::References;
use crate::diagnostic::Span;
use crate::yaml::{Entry, Kind, Node, Scalar, Type};

/// So many unusual spellings are looked at for one expression.
const MOST: usize = 1000;

/// `value` was made of `given`. `as_text` makes it again, with each scalar as it is spelled.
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
    let mut unusual = Vec::new();
    // A list or mapping that came through whole stands where it was written, spelled as it was.
    if !references.converts
        && value.span == *span
        && value.any_scalar(&|scalar| matches!(scalar.ty, Type::Int | Type::Float))
    {
        given.for_each(|node| collect(node, &mut unusual));
    }
    if unusual.is_empty() {
        return value;
    }
    // It tells `3.1` from `3.10` where both were given.
    let exact = value.is_number().then(as_text).flatten().and_then(|spelled| {
        let text = spelled.text()?;
        let kind = Kind::Scalar(Scalar { text: text.into(), ty: Type::of_plain(text) });
        Some(Node { kind, ..spelled }).filter(|number| number.to_value() == value.to_value())
    });
    exact.unwrap_or_else(|| respell(&value, &unusual))
}

fn collect<'a>(node: &'a Node, unusual: &mut Vec<&'a Node>) {
    if node.is_number()
        && unusual.len() < MOST
        && Node::from_value(&node.span, &node.to_value()).text() != node.text()
    {
        unusual.push(node);
    }
    let children = node.items().iter().chain(node.entries().iter().map(|entry| &entry.value));
    children.for_each(|child| collect(child, unusual));
}

fn respell(made: &Node, unusual: &[&Node]) -> Node {
    let inner = |node: &Node| respell(node, unusual);
    match &made.kind {
        Kind::Scalar(_) if !made.is_number() => made.clone(),
        Kind::Scalar(scalar) => {
            let value = scalar.value();
            unusual.iter().copied().find(|given| given.to_value() == value).unwrap_or(made).clone()
        }
        Kind::List(items) => Node::new_list(&made.span, items.iter().map(inner)),
        Kind::Map(entries) => Node::new_map(
            &made.span,
            entries
                .iter()
                .map(|entry| Entry { key: entry.key.clone(), value: inner(&entry.value) }),
        ),
    }
}
