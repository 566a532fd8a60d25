//! The contents of a list or a mapping, with a summary that spares each task of a sweep a walk
//! through a value that all the tasks share.

use std::ops::Deref;
use std::sync::Arc;

use super::{Entry, Kind, Node, Type};

/// From these sizes on, remembering work on a value costs less than repeating the work.
const LARGE_NODES: u32 = 100;
const LARGE_TEXT_BYTES: u32 = 8 << 10;

/// The items of a list, or the entries of a mapping. Clones share them.
#[derive(Clone, Debug)]
pub struct Children<T> {
    all: Arc<[T]>,
    summary: Summary,
}

/// Totals over the values of a tree. Each number stops at the limit of its type.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub nodes: u32,
    pub text_bytes: u32,
    /// How many levels lie below the tree's root.
    pub depth: u8,
    pub has_templates: bool,
    pub has_private_part: bool,
}

/// An item or an entry.
pub trait Child {
    fn value(&self) -> &Node;
}

impl Child for Node {
    fn value(&self) -> &Node {
        self
    }
}

impl Child for Entry {
    fn value(&self) -> &Node {
        &self.value
    }
}

impl<T: Child> FromIterator<T> for Children<T> {
    fn from_iter<I: IntoIterator<Item = T>>(children: I) -> Self {
        let all: Arc<[T]> = children.into_iter().collect();
        let mut summary = Summary { nodes: 1, ..Summary::default() };
        for child in all.iter().map(|child| child.value().summary()) {
            summary.nodes = summary.nodes.saturating_add(child.nodes);
            summary.text_bytes = summary.text_bytes.saturating_add(child.text_bytes);
            summary.depth = summary.depth.max(child.depth.saturating_add(1));
            summary.has_templates |= child.has_templates;
            summary.has_private_part |= child.has_private_part;
        }
        Self { all, summary }
    }
}

impl<T: Child> From<Vec<T>> for Children<T> {
    fn from(children: Vec<T>) -> Self {
        children.into_iter().collect()
    }
}

impl<T> Deref for Children<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.all
    }
}

impl Node {
    pub fn summary(&self) -> Summary {
        let mut summary = match &self.kind {
            Kind::Scalar(scalar) => Summary {
                nodes: 1,
                text_bytes: scalar.text.len().try_into().unwrap_or(u32::MAX),
                has_templates: scalar.ty == Type::Template,
                ..Summary::default()
            },
            Kind::List(items) => items.summary,
            Kind::Map(entries) => entries.summary,
        };
        summary.has_private_part |= self.span.is_private;
        summary
    }

    pub fn is_large(&self) -> bool {
        let Summary { nodes, text_bytes, .. } = self.summary();
        nodes >= LARGE_NODES || text_bytes >= LARGE_TEXT_BYTES
    }

    /// The address of the node's contents, which its clones share. A cache that is keyed by the
    /// address must keep a clone, so that no other node gets the address.
    pub fn address(&self) -> usize {
        match &self.kind {
            Kind::Scalar(scalar) => scalar.text.as_ptr() as usize,
            Kind::List(items) => items.as_ptr() as usize,
            Kind::Map(entries) => entries.as_ptr() as usize,
        }
    }
}
