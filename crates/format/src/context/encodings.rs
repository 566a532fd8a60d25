//! Encodes a large value once for all the jobs that get it, whichever layer it stands in.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;

use playbook_protocol::Layer;

use crate::yaml::{Entry, Key, Node};

/// Past this many values, most are those of a single task, and all are forgotten.
const MAX_VALUES: usize = 1024;

/// The large entries that jobs have had, by their key and the address of their value.
#[derive(Default)]
pub struct Encodings(RefCell<HashMap<(Key, usize), Encoding>>);

struct Encoding {
    /// Keeps the value alive, so that no other node gets its address.
    _value: Node,
    /// `None` until a second job has the entry, since an agent keeps each shared layer for good.
    layer: Option<Layer>,
}

impl Encodings {
    /// Appends `entries` to `layers`, in their order.
    pub(super) fn append<'a>(
        &self,
        entries: impl Iterator<Item = &'a Entry>,
        layers: &mut Vec<Layer>,
    ) -> io::Result<()> {
        let mut own = Vec::new();
        for entry in entries {
            match self.shared(entry)? {
                Some(shared) => layers.extend([Layer::Own(std::mem::take(&mut own)), shared]),
                None => own.push(entry.to_values()),
            }
        }
        layers.push(Layer::Own(own));
        Ok(())
    }

    /// A shared layer that holds only `entry`, if the entry is worth one.
    fn shared(&self, entry: &Entry) -> io::Result<Option<Layer>> {
        if !entry.value.is_large() {
            return Ok(None);
        }
        let mut known = self.0.borrow_mut();
        let key = (entry.identity(), entry.value.address());
        if let Some(Encoding { layer, .. }) = known.get_mut(&key) {
            if layer.is_none() {
                *layer = Some(Layer::shared(&vec![entry.to_values()])?);
            }
            return Ok(layer.clone());
        } else if known.len() >= MAX_VALUES {
            known.clear();
        }
        known.insert(key, Encoding { _value: entry.value.clone(), layer: None });
        Ok(None)
    }
}
