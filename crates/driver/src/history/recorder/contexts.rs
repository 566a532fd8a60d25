//! Turns the layers of a context into pieces. The cost of a task does not depend on the size of
//! what it shares with others, since a shared layer or value is known by its address.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use playbook_format::context::{Context, Layer};
use playbook_format::mask::{MASK, Mask};
use playbook_format::yaml::{Entry, Kind, Node};
use playbook_protocol::Value;

use crate::history::line::StoredLayer;
use crate::history::{Json, PieceId};
use crate::store::Salt;

/// A larger value is a piece of its own.
const MAX_SMALL_BYTES: usize = 1024;

/// An expression or `--set` makes a new copy of a mapping, which still shares the values in it. So
/// mappings are taken apart down to this depth, unless they have more entries than this.
const MAX_DEPTH: usize = 4;
const MAX_ENTRIES: usize = 64;

/// Past these amounts, a cache holds mostly what only one task had, and is emptied.
const MAX_CACHED_LAYERS: usize = 4096;
const MAX_CACHED_BYTES: usize = 32 << 20;

type Store<'a> = &'a mut dyn FnMut(Json) -> io::Result<PieceId>;

/// The caches keep their keys' allocations alive, so that no other value gets the same address.
pub struct Contexts {
    salt: Salt,
    layers: HashMap<*const Layer, (Weak<Layer>, StoredLayer)>,
    /// How many layers were left when those of finished tasks were last removed.
    layers_in_use: usize,
    large_values: HashMap<usize, (Node, PieceId)>,
    /// The size of `large_values`, without the largest.
    cached_bytes: usize,
    largest_bytes: usize,
}

/// The state of taking one layer apart.
struct Walk<'a> {
    mask: &'a Mask,
    store: Store<'a>,
    keys: Vec<String>,
    large: Vec<(Vec<String>, PieceId)>,
}

impl Contexts {
    pub fn new(salt: Salt) -> Self {
        Self {
            salt,
            layers: HashMap::new(),
            layers_in_use: 0,
            large_values: HashMap::new(),
            cached_bytes: 0,
            largest_bytes: 0,
        }
    }

    pub fn layers(
        &mut self,
        context: &Context,
        mask: &Mask,
        store: Store,
    ) -> io::Result<Vec<StoredLayer>> {
        if self.layers.len() > MAX_CACHED_LAYERS + 2 * self.layers_in_use {
            self.layers.retain(|_, (layer, _)| layer.strong_count() > 0);
            self.layers_in_use = self.layers.len();
        }
        if self.cached_bytes > MAX_CACHED_BYTES.max(4 * self.largest_bytes) {
            self.large_values.clear();
            self.cached_bytes = 0;
        }
        context.layers().iter().map(|layer| self.layer(layer, mask, store)).collect()
    }

    fn layer(&mut self, layer: &Arc<Layer>, mask: &Mask, store: Store) -> io::Result<StoredLayer> {
        if let Some((_, stored)) = self.layers.get(&Arc::as_ptr(layer)) {
            return Ok(stored.clone());
        }
        let mut walk = Walk { mask, store, keys: Vec::new(), large: Vec::new() };
        let values = self.mapping(layer.entries(), &mut walk)?;
        let stored = StoredLayer { values: (walk.store)(Json::of(&values))?, large: walk.large };
        self.layers.insert(Arc::as_ptr(layer), (Arc::downgrade(layer), stored.clone()));
        Ok(stored)
    }

    fn mapping<'e>(
        &mut self,
        entries: impl Iterator<Item = &'e Entry>,
        walk: &mut Walk,
    ) -> io::Result<Value> {
        let mut values = Vec::new();
        for entry in entries {
            let key = walk.mask.text(entry.name()).into_owned();
            walk.keys.push(key.clone());
            values.push((Value::Text(key), self.value(&entry.value, walk)?));
            walk.keys.pop();
        }
        Ok(Value::Map(values))
    }

    /// Returns the value, or null if it is large and has been added to `walk.large`.
    fn value(&mut self, node: &Node, walk: &mut Walk) -> io::Result<Value> {
        let address = match &node.kind {
            _ if node.span.is_private || node.span.is_sensitive => None,
            Kind::Scalar(scalar) if scalar.text.len() <= MAX_SMALL_BYTES => None,
            Kind::Map(entries) if entries.len() <= MAX_ENTRIES && walk.keys.len() < MAX_DEPTH => {
                return self.mapping(entries.iter(), walk);
            }
            _ => Some(node.address()),
        };
        let Some(address) = address else { return Ok(storable(node, walk.mask, &self.salt)) };
        let piece = if let Some((_, piece)) = self.large_values.get(&address) {
            *piece
        } else {
            let value = storable(node, walk.mask, &self.salt);
            let json = Json::of(&value);
            let size = json.text().len();
            if size <= MAX_SMALL_BYTES {
                return Ok(value);
            }
            self.cached_bytes += size.min(self.largest_bytes);
            self.largest_bytes = size.max(self.largest_bytes);
            let piece = (walk.store)(json)?;
            self.large_values.insert(address, (node.clone(), piece));
            piece
        };
        walk.large.push((walk.keys.clone(), piece));
        Ok(Value::Null)
    }
}

/// Converts `node` without its secrets and private values. A value that comes from an inherited
/// variable may be a password too, so it becomes a digest that only tells it from other values.
pub fn storable(node: &Node, mask: &Mask, salt: &Salt) -> Value {
    match &node.kind {
        _ if node.span.is_private => Value::Text(MASK.into()),
        _ if node.span.is_sensitive => Value::Text(match mask.node(node).spelled() {
            masked if masked == MASK => MASK.into(),
            masked => format!("{MASK} (digest {:.6})", salt.digest(masked.as_bytes())),
        }),
        Kind::Scalar(_) => mask.node(node).to_value(),
        Kind::List(items) => {
            Value::List(items.iter().map(|item| storable(item, mask, salt)).collect())
        }
        Kind::Map(entries) => {
            let pair = |entry: &Entry| {
                (storable(&entry.key, mask, salt), storable(&entry.value, mask, salt))
            };
            Value::Map(entries.iter().map(pair).collect())
        }
    }
}
