//! Reads the JSON of cells without copying it, since a table may have a great many.

use std::borrow::Cow;
use std::fmt;

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

/// The keys of a mapping, each with the JSON of its value.
type Mapping<'a> = Vec<(Cow<'a, str>, &'a str)>;

struct Entries;

impl<'a> Visitor<'a> for Entries {
    type Value = Mapping<'a>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a mapping")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut entries = Vec::new();
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            entries.push((text_in(key.get()).unwrap_or_default(), value.get()));
        }
        Ok(entries)
    }
}

/// The entries of `json`, which are none if it is not a mapping.
pub fn mapping(json: &str) -> Mapping<'_> {
    serde_json::Deserializer::from_str(json).deserialize_map(Entries).unwrap_or_default()
}

/// The text of a cell that holds a string.
pub fn text_in(cell: &str) -> Option<Cow<'_, str>> {
    let inner = cell.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') { serde_json::from_str(cell).ok() } else { Some(inner.into()) }
}
