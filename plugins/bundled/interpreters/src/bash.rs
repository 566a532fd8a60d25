//! Encodes the context for `boot/bash.sh`, which reads it into an associative array.

use indexmap::IndexMap;
use playbook_sdk::serde_json::value::RawValue;
use playbook_sdk::serde_json::{self};
use playbook_sdk::{Error, Result};

pub const BOOT: &str = include_str!("boot/bash.sh");

/// Encodes the keys and values, each ended by a NUL, and then an empty key. A list or mapping
/// appears once as JSON, and again item by item, under keys such as `model.layers.0`.
pub fn context(context: &RawValue) -> Result<String> {
    let mut fields = String::new();
    let top = children(context)?;
    for (key, value) in &top {
        flatten(key, value, &mut fields)?;
    }
    Ok(fields + "\0")
}

fn flatten(key: &str, value: &RawValue, fields: &mut String) -> Result<()> {
    let text = match value.get() {
        "null" => String::new(),
        json if json.starts_with('"') => serde_json::from_str(json)?,
        json => json.to_owned(),
    };
    if key.is_empty() || key.contains('\0') || text.contains('\0') {
        return Err(Error::new(format!("Bash cannot hold the context's key `{key}`"))
            .hint("it has no place for a NUL, or for an empty key"));
    }
    fields.extend([key, "\0", &text, "\0"]);
    for (inner, value) in children(value)? {
        flatten(&format!("{key}.{inner}"), value, fields)?;
    }
    Ok(())
}

/// Returns the entries of a mapping, or the items of a list by their indexes. A scalar has none.
fn children(value: &RawValue) -> Result<IndexMap<String, &RawValue>> {
    Ok(match value.get().as_bytes().first() {
        Some(b'{') => serde_json::from_str(value.get())?,
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(value.get())?;
            (0..).map(|index: usize| index.to_string()).zip(items).collect()
        }
        _ => IndexMap::new(),
    })
}
