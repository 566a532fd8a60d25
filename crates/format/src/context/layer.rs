//! One layer of a context, and its encoding for a job.

use std::io;
use std::sync::{Arc, OnceLock};

use indexmap::IndexMap;

use crate::yaml::{Entry, Key};

/// One source of context, such as the top level or a `--vars` file.
pub struct Layer {
    entries: IndexMap<Key, Entry>,
    /// The indices of the entries that hold a template.
    templated: Vec<usize>,
    /// Caches the encoding of a layer that many steps use, which is encoded and sent only once.
    encoded: Option<OnceLock<playbook_protocol::Layer>>,
}

impl Layer {
    /// Creates a layer that many steps use.
    pub fn shared(entries: &[Entry]) -> Arc<Self> {
        Self::new(entries, Some(OnceLock::new()))
    }

    /// Creates a layer that only one step uses.
    pub fn own(entries: &[Entry]) -> Arc<Self> {
        Self::new(entries, None)
    }

    fn new(entries: &[Entry], encoded: Option<OnceLock<playbook_protocol::Layer>>) -> Arc<Self> {
        let entries: IndexMap<_, _> =
            entries.iter().map(|entry| (entry.identity(), entry.clone())).collect();
        let templated =
            (0..entries.len()).filter(|index| entries[*index].value.has_templates()).collect();
        Arc::new(Self { entries, templated, encoded })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.entries.keys()
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub(super) fn templated(&self) -> impl Iterator<Item = &Entry> {
        self.templated.iter().map(|index| &self.entries[*index])
    }

    /// The encoding of a layer that many steps use. `None` for any other layer.
    pub(super) fn shared_encoding(&self) -> io::Result<Option<playbook_protocol::Layer>> {
        let Some(encoded) = &self.encoded else { return Ok(None) };
        if let Some(layer) = encoded.get() {
            return Ok(Some(layer.clone()));
        }
        let values = self.entries.values().map(Entry::to_values).collect();
        let layer = playbook_protocol::Layer::shared(&values)?;
        Ok(Some(encoded.get_or_init(|| layer).clone()))
    }
}
