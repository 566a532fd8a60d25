use std::borrow::Cow;
use std::io;

use serde::{Deserialize, Serialize};

use crate::{Blob, Entries, frame};

/// A step's context as layers, lowest first. A higher layer replaces a key's value whole, and
/// the key keeps its place.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Context {
    pub layers: Vec<Layer>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Layer {
    /// Encoded `Entries` that many steps have in common.
    Shared(Blob),
    Own(Entries),
}

impl Context {
    pub fn blobs(&mut self) -> impl Iterator<Item = &mut Blob> {
        self.layers.iter_mut().filter_map(|layer| match layer {
            Layer::Shared(blob) => Some(blob),
            Layer::Own(_) => None,
        })
    }
}

impl Layer {
    pub fn shared(entries: &Entries) -> io::Result<Self> {
        Ok(Self::Shared(Blob::new(frame::to_bytes(entries)?.into())))
    }

    pub fn entries(&self) -> io::Result<Cow<'_, Entries>> {
        match self {
            Self::Shared(blob) => frame::from_bytes(&blob.bytes).map(Cow::Owned),
            Self::Own(entries) => Ok(Cow::Borrowed(entries)),
        }
    }
}
