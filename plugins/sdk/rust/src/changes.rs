use crate::Map;

/// What a transformer does to the top-level keys of a context.
#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    /// These replace keys, or join them.
    pub set: Map,
    /// These keys go.
    pub remove: Vec<String>,
}
