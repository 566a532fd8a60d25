//! A step's context as it is sent to an agent.

use std::borrow::Cow;
use std::io;

use serde::{Deserialize, Serialize};

use crate::{Blob, Entries, frame};

/// A step's context as layers, lowest first. A higher layer overrides a key's whole value, and the
/// key keeps its position.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Context {
    pub layers: Vec<Layer>,
}

/// One source of a context's data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Layer {
    /// Encoded `Entries` that many steps have in common.
    Shared(Blob),
    /// Entries that are sent with the job itself.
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
