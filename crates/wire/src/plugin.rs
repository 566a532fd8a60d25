use serde::{Deserialize, Serialize};

use crate::Blob;

/// A plugin, ready to be instantiated by any agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plugin {
    /// Its key under `plugins`.
    pub name: String,
    /// Native code for a baseline CPU.
    pub compiled: Blob,
    /// A JSON object.
    pub config: String,
    pub grant: Grant,
}

/// What a plugin may do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// Bytes, summed over all its memories.
    pub memory: u64,
}

impl Default for Grant {
    fn default() -> Self {
        Self { memory: 256 << 20 }
    }
}
