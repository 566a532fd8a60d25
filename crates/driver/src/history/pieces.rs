//! Reads the values that a record stores once, and puts contexts and sources together from them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::context::{Context, Layer};
use playbook_format::diagnostic::{Source, Span};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::Digest;

use super::line::StoredLayer;
use super::task::Position;
use super::{Json, PieceId};
use crate::store::format;

pub struct Pieces {
    blobs: PathBuf,
    stored: HashMap<PieceId, Piece>,
    /// The name and the piece of each file that the playbook is made of.
    pub source_names: Vec<(String, PieceId)>,
    large_values: RefCell<HashMap<PieceId, Node>>,
    layers: RefCell<HashMap<StoredLayer, Arc<Layer>>>,
    sources: RefCell<HashMap<String, Arc<Source>>>,
}

enum Piece {
    Inline(Json),
    Blob(String),
}

/// Past this many cached layers, most are those of single tasks, which are not needed again.
const MAX_CACHED_LAYERS: usize = 4096;

impl Pieces {
    pub fn new(blobs: PathBuf) -> Self {
        Self {
            blobs,
            stored: HashMap::new(),
            source_names: Vec::new(),
            large_values: RefCell::default(),
            layers: RefCell::default(),
            sources: RefCell::default(),
        }
    }

    pub fn add(&mut self, id: PieceId, data: Option<Json>, blob: Option<String>) {
        self.stored.extend(data.map(Piece::Inline).or(blob.map(Piece::Blob)).map(|new| (id, new)));
    }

    /// Returns `None` if the piece is missing or damaged.
    pub fn get(&self, id: PieceId) -> Option<Json> {
        match self.stored.get(&id)? {
            Piece::Inline(json) => Some(json.clone()),
            Piece::Blob(name) => read_blob(&self.blobs, name),
        }
    }

    pub fn context(&self, layers: &[StoredLayer]) -> Context {
        let mut cache = self.layers.borrow_mut();
        if cache.len() > MAX_CACHED_LAYERS {
            cache.clear();
        }
        let mut context = Context::default();
        for stored in layers {
            context.push(cache.entry(stored.clone()).or_insert_with(|| self.layer(stored)));
        }
        context
    }

    fn layer(&self, stored: &StoredLayer) -> Arc<Layer> {
        let read = |id| self.get(id).unwrap_or_default().node();
        let mut values = read(stored.values);
        for (keys, id) in &stored.large {
            let mut large_values = self.large_values.borrow_mut();
            values =
                with_value(&values, keys, large_values.entry(*id).or_insert_with(|| read(*id)));
        }
        Layer::own(values.entries())
    }

    pub fn locate(&self, Position(name, line, column, width): &Position) -> Span {
        let read = || {
            let piece = self.source_names.iter().find(|(other, _)| other == name);
            match piece.and_then(|(_, id)| self.get(*id)?.decode()) {
                Some(text) => Source::file(name.as_ref(), text),
                None => Source::named(name, ""),
            }
        };
        let mut sources = self.sources.borrow_mut();
        Span::new(sources.entry(name.clone()).or_insert_with(read), *line, *column, *width)
    }
}

pub fn read_blob(blobs: &Path, name: &str) -> Option<Json> {
    Digest::parse(name)?;
    format::parse(&fs::read(blobs.join(name)).ok()?)
}

/// Returns `tree` with `value` at the place that `keys` lead to.
fn with_value(tree: &Node, keys: &[String], value: &Node) -> Node {
    let Some((key, rest)) = keys.split_first() else { return value.clone() };
    let entries = tree.entries().iter().map(|entry| {
        if entry.name() == key {
            Entry { key: entry.key.clone(), value: with_value(&entry.value, rest, value) }
        } else {
            entry.clone()
        }
    });
    Node::new_map(&tree.span, entries)
}
