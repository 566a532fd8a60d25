//! Turns a value into an item of a key: the value itself if it is short and not confidential, and
//! otherwise its digest.

use std::cell::RefCell;
use std::collections::HashMap;

use playbook_format::context::Context;
use playbook_format::mask::Mask;
use playbook_format::yaml::{Entry, Key, Kind, Node, Type};
use playbook_protocol::Digest;
use sha2::{Digest as _, Sha256};

use crate::store::Items;

/// The item for a key that the context lacks.
const ABSENT: &str = "none";

const MAX_SHOWN: usize = 40;

/// Hashing a shorter text costs less than caching its digest.
const MIN_CACHED: usize = 1 << 10;

/// The context keys that hold a step's position. They count only for a function that reads them.
const POSITION: [&str; 2] = ["arg-resume", "docker-step"];

/// Caches the digests of large values, which many tasks share, by the address of their contents.
/// The cache keeps each value alive, so that its address is not reused.
pub struct ValueDigests {
    digests: RefCell<HashMap<usize, (Node, String)>>,
    mask: Mask,
}

impl ValueDigests {
    pub fn new(mask: &Mask) -> Self {
        Self { digests: RefCell::default(), mask: mask.clone() }
    }

    pub fn item(&self, value: &Node) -> String {
        if matches!(&value.kind, Kind::Scalar(scalar) if scalar.text.len() < MIN_CACHED) {
            return item(value, &self.mask);
        }
        self.digests
            .borrow_mut()
            .entry(value.address())
            .or_insert_with(|| (value.clone(), item(value, &self.mask)))
            .1
            .clone()
    }

    pub fn of_keys<'a>(&self, context: &Context, keys: impl Iterator<Item = &'a String>) -> Items {
        let item = |key: &String| {
            context
                .get(&Key::text(key))
                .map_or_else(|| ABSENT.into(), |entry| self.item(&entry.value))
        };
        keys.map(|key| (key.clone(), item(key))).collect()
    }

    pub fn of_whole(&self, context: &Context) -> Items {
        // The keys `1` and `"1"` must get different names.
        let name = |entry: &Entry| match entry.key.scalar_type() {
            Some(Type::Text) => entry.name().into(),
            _ => format!("[{}]", entry.name()),
        };
        let entries = context.entries().filter(|entry| !POSITION.contains(&entry.name()));
        entries.map(|entry| (name(entry), self.item(&entry.value))).collect()
    }
}

/// Returns `value` as an item. A literal value starts with `=`, which no digest does.
pub fn item(value: &Node, mask: &Mask) -> String {
    let is_small = value.items().len() + value.entries().len() <= MAX_SHOWN / 2
        && value.text().is_none_or(|text| text.len() <= MAX_SHOWN);
    let is_flat = || {
        value.items().iter().all(|item| item.scalar_type().is_some_and(|kind| kind != Type::Text))
            && value.entries().is_empty()
    };
    if is_small && is_flat() && !is_confidential(value, mask) {
        let shown = match &value.kind {
            Kind::Scalar(scalar) if scalar.ty == Type::Text => format!("{:?}", scalar.text),
            Kind::List(items) => {
                format!("[{}]", items.iter().map(Node::spelled).collect::<Vec<_>>().join(", "))
            }
            _ => value.spelled().into(),
        };
        return format!("={shown}");
    }
    let mut hasher = Sha256::new();
    hash(value, &mut hasher);
    Digest(hasher.finalize().into()).to_string()
}

fn is_confidential(value: &Node, mask: &Mask) -> bool {
    let is_marked = |node: &Node| node.span.is_private || node.span.is_sensitive;
    is_marked(value) || value.items().iter().any(is_marked) || mask.holds_secret(value)
}

/// Hashes each part with its kind and length, so that no two values give the same bytes.
fn hash(value: &Node, hasher: &mut Sha256) {
    let (kind, length) = match &value.kind {
        Kind::Scalar(scalar) => {
            (if scalar.ty == Type::Text { b't' } else { b's' }, scalar.text.len())
        }
        Kind::List(items) => (b'l', items.len()),
        Kind::Map(entries) => (b'm', entries.len()),
    };
    hasher.update([kind]);
    hasher.update((length as u64).to_le_bytes());
    match &value.kind {
        Kind::Scalar(scalar) => hasher.update(scalar.text.as_bytes()),
        Kind::List(items) => items.iter().for_each(|item| hash(item, hasher)),
        Kind::Map(entries) => entries
            .iter()
            .flat_map(|entry| [&entry.key, &entry.value])
            .for_each(|part| hash(part, hasher)),
    }
}
