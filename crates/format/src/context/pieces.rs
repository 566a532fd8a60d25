//! A context's JSON as a list of pieces. A layer that many steps share is serialized once, and each
//! step's pieces point into that text, so a large layer adds no cost to a step.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use bytes::Bytes;
use indexmap::IndexMap;
use playbook_protocol::{Context, Digest, Layer};

use super::json::{Json, key_text};

/// The capacity of the cache. Only a sweep that loads variables in each branch has more shared
/// layers.
const MAX_CACHED_LAYERS: usize = 32;

/// One layer, serialized.
struct LayerJson {
    /// Each entry as `,"key":value`.
    text: Bytes,
    /// The range of each key's entry in `text`.
    entries: IndexMap<String, Range<usize>>,
}

/// A context as JSON, in which single keys can be looked up at a cost that ignores the others.
pub struct JsonContext(Vec<Arc<LayerJson>>);

impl JsonContext {
    pub fn new(context: &Context) -> io::Result<Self> {
        context.layers.iter().map(layer_json).collect::<io::Result<_>>().map(Self)
    }

    /// The size of all layers together, in bytes.
    pub fn size(&self) -> usize {
        self.0.iter().map(|layer| layer.text.len()).sum()
    }

    pub fn has(&self, key: &str) -> bool {
        self.entry(key).is_some()
    }

    /// A JSON object of those `keys` that the context has.
    pub fn select<'k>(&self, keys: impl Iterator<Item = &'k str>) -> io::Result<String> {
        let entries: Vec<_> = keys.filter_map(|key| self.entry(key)).collect();
        String::from_utf8([b"{", &entries.join(&b',')[..], b"}"].concat()).map_err(io::Error::other)
    }

    /// The entry in effect for `key`, as `"key":value`.
    fn entry(&self, key: &str) -> Option<&[u8]> {
        self.0
            .iter()
            .rev()
            .find_map(|layer| Some(&layer.text[layer.entries.get(key)?.clone()][1..]))
    }
}

/// Returns pieces that, joined, are `context` as one JSON object.
pub fn pieces(context: &Context) -> io::Result<Vec<Bytes>> {
    let JsonContext(layers) = JsonContext::new(context)?;
    let mut pieces = Vec::new();
    for (height, layer) in layers.iter().enumerate() {
        // The entries that a higher layer overrides or a lower layer has already emitted, keyed by
        // their start in the text.
        let mut replacements = BTreeMap::new();
        for higher in &layers[height + 1..] {
            replacements.extend(
                layer
                    .common_entries(higher)
                    .map(|(own, other)| (own.start, (own.end, higher.text.slice(other)))),
            );
        }
        for lower in &layers[..height] {
            replacements.extend(
                layer.common_entries(lower).map(|(own, _)| (own.start, (own.end, Bytes::new()))),
            );
        }
        let mut done = 0;
        for (start, (end, replacement)) in replacements {
            pieces.extend([layer.text.slice(done..start), replacement]);
            done = end;
        }
        pieces.push(layer.text.slice(done..));
    }
    pieces.retain(|piece| !piece.is_empty());
    if let Some(first) = pieces.first_mut() {
        *first = first.slice(1..);
    }
    Ok(["{".into()].into_iter().chain(pieces).chain(["}".into()]).collect())
}

fn layer_json(layer: &Layer) -> io::Result<Arc<LayerJson>> {
    static CACHE: LazyLock<Mutex<HashMap<Digest, Arc<LayerJson>>>> = LazyLock::new(Mutex::default);
    let Layer::Shared(blob) = layer else { return LayerJson::new(layer).map(Arc::new) };
    let mut cache = CACHE.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(cached) = cache.get(&blob.digest) {
        return Ok(Arc::clone(cached));
    }
    let smallest =
        cache.iter().min_by_key(|(_, cached)| cached.text.len()).map(|(digest, _)| *digest);
    if let Some(smallest) = smallest.filter(|_| cache.len() >= MAX_CACHED_LAYERS) {
        cache.remove(&smallest);
    }
    Ok(Arc::clone(cache.entry(blob.digest).or_insert(LayerJson::new(layer)?.into())))
}

impl LayerJson {
    fn new(layer: &Layer) -> io::Result<Self> {
        let values = layer.entries()?;
        // In JSON, `1` and `"1"` are one key.
        let values: IndexMap<_, _> =
            values.iter().map(|(key, value)| (key_text(key), value)).collect();
        let mut text = Vec::new();
        let mut entries = IndexMap::with_capacity(values.len());
        for (key, value) in values {
            let start = text.len();
            text.push(b',');
            serde_json::to_writer(&mut text, &key)?;
            text.push(b':');
            serde_json::to_writer(&mut text, &Json(value))?;
            entries.insert(key.into_owned(), start..text.len());
        }
        Ok(Self { text: text.into(), entries })
    }

    /// For each key that both layers have, the range of its entry in `self` and in `other`.
    fn common_entries<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (Range<usize>, Range<usize>)> + use<'a> {
        let fewer = if self.entries.len() < other.entries.len() { self } else { other };
        fewer.entries.keys().filter_map(|key| {
            Some((self.entries.get(key)?.clone(), other.entries.get(key)?.clone()))
        })
    }
}

#[cfg(test)]
mod tests {
    use playbook_protocol::Value;

    use super::*;
    use crate::context::json;

    #[test]
    fn higher_layers_override_lower_ones_in_the_json() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut layers = Vec::new();
            let mut expected = IndexMap::new();
            for _ in 0..random.usize(..5) {
                let own: IndexMap<_, _> = (0..random.usize(..6))
                    .map(|_| (format!("\"{}", random.char('a'..='f')), Value::Int(random.i64(..))))
                    .collect();
                expected.extend(own.clone());
                let entries =
                    own.into_iter().map(|(key, value)| (Value::Text(key), value)).collect();
                layers.push(if random.bool() {
                    Layer::shared(&entries).unwrap()
                } else {
                    Layer::Own(entries)
                });
            }
            let expected = Value::Map(
                expected.into_iter().map(|(key, value)| (Value::Text(key), value)).collect(),
            );
            assert_eq!(
                json::context_to_string(&Context { layers }).unwrap(),
                json::to_string(&expected).unwrap()
            );
        }
    }
}
