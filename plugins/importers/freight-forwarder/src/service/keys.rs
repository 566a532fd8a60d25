//! Reads the keys of a service, whose types have already been validated.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::Value;

/// Returns the value of `key`, unless it is empty, zero or false. A level of the cascade unsets a
/// key with such a value.
pub fn given<'a>(keys: &'a Node, key: &str) -> Option<&'a Node> {
    keys.get(key).filter(|node| match &node.kind {
        Kind::Null => false,
        Kind::Scalar { spelling: text, value } => {
            !text.is_empty() && *value != Value::Bool(false) && *value != 0
        }
        Kind::List(items) => !items.is_empty(),
        Kind::Map(entries) => !entries.is_empty(),
    })
}

pub fn is_on(keys: &Node, key: &str) -> bool {
    given(keys, key).is_some()
}

/// Returns the texts of a list, or a single text, each with its node.
pub fn items(node: Option<&Node>) -> impl Iterator<Item = (&str, &Node)> {
    let items = node.map_or(&[][..], |node| match &node.kind {
        Kind::List(items) => items,
        _ => std::slice::from_ref(node),
    });
    items.iter().filter_map(|item| Some((item.spelled("").ok()?, item)))
}

pub fn texts(node: Option<&Node>) -> Vec<&str> {
    items(node).map(|(text, _)| text).collect()
}
