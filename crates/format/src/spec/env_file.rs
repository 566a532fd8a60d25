//! The key `env_file`.

use super::shape::Shape::{Either, Flag, List, Record, Text};
use super::shape::{Shape, field};
use crate::diagnostic::Span;
use crate::yaml::{Entry, Node};

pub(super) const KEY: &str = "env_file";

pub(super) const SHAPE: Shape = Either(&[Text, LONG_FORM, List(&Either(&[Text, LONG_FORM]))]);

const LONG_FORM: Shape = Record(&[&[
    field("path", Text).required().about("The file's path"),
    field("optional", Flag).about("Lets the file be missing"),
]]);

/// One entry of `env_file`.
pub struct EnvFile {
    pub path: String,
    pub is_optional: bool,
    pub span: Span,
}

/// The entries of the key in `options`, lowest first.
pub(super) fn read(options: &Node) -> Vec<EnvFile> {
    let entry = |node: &Node| {
        let (path, span) = node.get_or_self("path")?.located_text()?;
        Some(EnvFile { path, is_optional: super::flag(node, "optional"), span })
    };
    options.get(KEY).into_iter().flat_map(Node::one_or_many).filter_map(entry).collect()
}

/// The key for `step`: the files of `defaults`, and then the step's own. Null or an empty list
/// leaves the defaults out.
pub(super) fn effective(defaults: &Node, step: &Node) -> Option<Entry> {
    let Some(own) = step.entry(KEY) else { return defaults.entry(KEY).cloned() };
    let lower = defaults.get(KEY).map_or(&[][..], Node::one_or_many);
    let higher = Some(own.value.one_or_many()).filter(|files| !files.is_empty())?;
    let files = Node::new_list(&own.value.span, lower.iter().chain(higher).cloned());
    (!own.value.is_null()).then(|| Entry { key: own.key.clone(), value: files })
}
