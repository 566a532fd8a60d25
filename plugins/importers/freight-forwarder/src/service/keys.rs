//! Reads a service's keys, whose kinds have been checked.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::Value;

/// The value of `key`, unless it is empty, zero or false, which is how a level undoes a key.
pub fn given<'a>(keys: &'a Node, key: &str) -> Option<&'a Node> {
    keys.get(key).filter(|node| match &node.kind {
        Kind::Null => false,
        Kind::Scalar(text, value) => {
            !text.is_empty() && *value != Value::Bool(false) && *value != 0
        }
        Kind::List(items) => !items.is_empty(),
        Kind::Map(entries) => !entries.is_empty(),
    })
}

pub fn is_on(keys: &Node, key: &str) -> bool {
    given(keys, key).is_some()
}

/// Those of a list, or a text by itself, each with its node.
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
