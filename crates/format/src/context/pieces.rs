//! A context's JSON as pieces. A layer that many steps share is written once, and the pieces of
//! each step point into that, so a step costs no more for a large one.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use bytes::Bytes;
use indexmap::IndexMap;
use playbook_protocol::{Context, Digest, Layer};

use super::json::{Json, key_text};

/// Only a sweep that loads variables in each branch has more.
const MAX_KEPT_LAYERS: usize = 32;

struct Written {
    /// Each entry as `,"key":value`.
    text: Bytes,
    entries: IndexMap<String, Range<usize>>,
}

pub fn pieces(context: &Context) -> io::Result<Vec<Bytes>> {
    let layers: Vec<_> = context.layers.iter().map(written).collect::<io::Result<_>>()?;
    let mut pieces = Vec::new();
    for (height, layer) in layers.iter().enumerate() {
        // By their starts: the entries that a higher layer replaces, or that a lower one has placed.
        let mut exceptions = BTreeMap::new();
        for higher in &layers[height + 1..] {
            exceptions.extend(
                layer
                    .common(higher)
                    .map(|(own, other)| (own.start, (own.end, higher.text.slice(other)))),
            );
        }
        for lower in &layers[..height] {
            exceptions
                .extend(layer.common(lower).map(|(own, _)| (own.start, (own.end, Bytes::new()))));
        }
        let mut done = 0;
        for (start, (end, replacement)) in exceptions {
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

fn written(layer: &Layer) -> io::Result<Arc<Written>> {
    static KEPT: LazyLock<Mutex<HashMap<Digest, Arc<Written>>>> = LazyLock::new(Mutex::default);
    let Layer::Shared(blob) = layer else { return Written::new(layer).map(Arc::new) };
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = kept.get(&blob.digest) {
        return Ok(Arc::clone(known));
    }
    let smallest = kept.iter().min_by_key(|(_, known)| known.text.len()).map(|(digest, _)| *digest);
    if let Some(smallest) = smallest.filter(|_| kept.len() >= MAX_KEPT_LAYERS) {
        kept.remove(&smallest);
    }
    Ok(Arc::clone(kept.entry(blob.digest).or_insert(Written::new(layer)?.into())))
}

impl Written {
    fn new(layer: &Layer) -> io::Result<Self> {
        let values = layer.entries()?;
        // In JSON, `1` and `"1"` are one key.
        let values: IndexMap<_, _> =
            values.iter().map(|(key, value)| (key_text(key), value)).collect();
        let (mut text, mut entries) = (Vec::new(), IndexMap::with_capacity(values.len()));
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

    /// For each key that both have, its entry here and there.
    fn common<'a>(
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
    fn any_layers_read_as_if_each_were_laid_over_the_last() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (mut layers, mut expected) = (Vec::new(), IndexMap::new());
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
