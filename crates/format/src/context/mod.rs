//! A step's context: layers of values, each of which knows where it was written.

mod encodings;
pub mod json;
mod layer;
pub mod output;
mod overrides;
mod pieces;
mod setting;
mod typing;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

pub use encodings::Encodings;
pub use layer::Layer;
pub use overrides::{Overrides, data_file};
pub use pieces::{JsonContext, pieces};
pub use setting::Setting;

use crate::Getenv;
use crate::diagnostic::Diagnostic;
use crate::mask::Mask;
use crate::yaml::{Entry, Key, Writer};

/// A stack of layers, lowest first. A higher layer overrides a key's whole value, and the key keeps
/// its position.
#[derive(Clone, Default)]
pub struct Context {
    layers: Vec<Arc<Layer>>,
    /// Whether a transformer has added private values. If not, the search for them is skipped.
    pub has_private_values: bool,
}

impl Context {
    pub fn push(&mut self, layer: &Arc<Layer>) {
        if !layer.is_empty() {
            self.layers.push(Arc::clone(layer));
        }
    }

    pub fn push_own(&mut self, entries: &[Entry]) {
        if !entries.is_empty() {
            self.push(&Layer::own(entries));
        }
    }

    /// Returns a copy in which `new` replaces each layer that is also in `old`.
    #[must_use]
    pub fn replacing(&self, old: &Self, new: &Arc<Layer>) -> Self {
        let is_old = |layer| old.layers.iter().any(|old| Arc::ptr_eq(old, layer));
        Self {
            layers: self
                .layers
                .iter()
                .map(|layer| Arc::clone(if is_old(layer) { new } else { layer }))
                .collect(),
            ..*self
        }
    }

    pub fn remove(&mut self, names: &[String]) {
        if !names.is_empty() {
            let names: HashSet<_> = names.iter().map(String::as_str).collect();
            let kept: Vec<_> =
                self.entries().filter(|entry| !names.contains(entry.name())).cloned().collect();
            self.layers = vec![Layer::own(&kept)];
        }
    }

    /// Returns a context with only the entries in effect that `keeps` accepts.
    #[must_use]
    pub fn filtered(&self, keeps: impl Fn(&Entry) -> bool) -> Self {
        let kept: Vec<_> = self.entries().filter(|entry| keeps(entry)).cloned().collect();
        Self { layers: vec![Layer::own(&kept)], ..*self }
    }

    /// Applies one `--set`, whose key may be nested.
    pub fn set(&mut self, setting: &Setting, getenv: Getenv) -> Result<(), Diagnostic> {
        let current = self.get(&Key::text(setting.name()));
        let evaluated = current
            .filter(|_| setting.path.len() == 1)
            .map(|entry| typing::evaluated(entry, self, getenv));
        let changed = setting.apply(evaluated.as_ref().or(current))?;
        self.push_own(&[changed]);
        Ok(())
    }

    /// The layers, lowest first.
    pub fn layers(&self) -> &[Arc<Layer>] {
        &self.layers
    }

    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.layers.iter().rev().find_map(|layer| layer.get(key))
    }

    /// The entry in effect for each key. The iterator is lazy, so showing a few entries is cheap.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.layers.iter().enumerate().flat_map(move |(height, layer)| {
            let is_new = move |key: &&Key| {
                self.layers[..height].iter().all(|lower| lower.get(key).is_none())
            };
            layer.keys().filter(is_new).filter_map(|key| self.get(key))
        })
    }

    /// The entries in effect that hold a template.
    pub fn templated(&self) -> impl Iterator<Item = &Entry> {
        let own = self.layers.iter().flat_map(|layer| layer.templated());
        own.filter(|entry| {
            self.get(&entry.identity()).is_some_and(|winner| std::ptr::eq(winner, *entry))
        })
    }

    /// Returns the context as YAML with secrets masked, and whether `writer` has left lines out.
    pub fn write_masked(&self, writer: Writer, mask: &Mask) -> (String, bool) {
        writer.masking(mask).mapping(self.entries())
    }

    /// Like `write_masked`, but hides private values too. A run uses this for the contexts that it
    /// shows by default.
    pub fn write_for_display(&self, writer: Writer, mask: &Mask) -> (String, bool) {
        if !self.has_private_values && !mask.is_active() {
            return writer.mapping(self.entries());
        }
        self.write_masked(writer.hiding_private(), mask)
    }

    pub fn to_protocol(&self, encodings: &Encodings) -> io::Result<playbook_protocol::Context> {
        let mut layers = Vec::new();
        for layer in &self.layers {
            match layer.shared_encoding()? {
                Some(shared) => layers.push(shared),
                None => encodings.append(layer.entries(), &mut layers)?,
            }
        }
        Ok(playbook_protocol::Context { layers })
    }
}
