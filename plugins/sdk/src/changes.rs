use crate::Map;

/// What a transformer does to the top-level keys of a context.
#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub set: Map,
    pub remove: Vec<String>,
}
