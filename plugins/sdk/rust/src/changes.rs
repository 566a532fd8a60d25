//! The result of a context transformer.

use crate::Map;

/// What a transformer does to the top-level keys of a context.
#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    /// The keys to add. Each overrides an existing key of the same name.
    pub set: Map,
    /// The keys to remove.
    pub remove: Vec<String>,
}
