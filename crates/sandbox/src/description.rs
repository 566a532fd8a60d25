//! What a plugin says of itself.

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;
use serde::{Deserialize, Deserializer};

const MAX_BYTES: usize = 64 << 10;

#[derive(Clone, Default, Deserialize)]
pub struct Description {
    pub name: String,
    pub version: String,
    pub summary: Option<String>,
    /// `None` if it does not list them. Any name is then passed on to it.
    pub actions: Option<Vec<String>>,
    #[serde(default, deserialize_with = "or_default")]
    pub extensions: Vec<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub wants: IndexMap<String, String>,
    #[serde(default, deserialize_with = "or_default")]
    pub detects: Detects,
    /// Whether the values that it adds as a transformer are left out of the contexts that a run shows.
    #[serde(default, rename = "private", deserialize_with = "or_default")]
    pub is_private: bool,
    /// What the component really exports, whatever it says.
    #[serde(skip)]
    pub interfaces: Vec<String>,
    /// These two by their full names.
    #[serde(skip)]
    pub imports: Vec<String>,
    #[serde(skip)]
    pub exports: Vec<String>,
}

/// What marks the files of an importer.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Detects {
    /// Globs for a file's name.
    pub names: Vec<String>,
    /// Top-level keys, any one of which is enough.
    pub keys: Vec<String>,
}

/// Takes null for a key that is left out.
fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}

impl Description {
    pub(super) fn parse(json: &str) -> Result<Self> {
        ensure!(
            json.len() <= MAX_BYTES,
            "its description is over the limit of {} KiB",
            MAX_BYTES >> 10
        );
        serde_json::from_str(json).context("what its `describe` returns is not valid")
    }

    pub fn exports(&self, interface: &str) -> bool {
        self.interfaces.iter().any(|name| name == interface)
    }

    pub fn runs(&self, extension: &str) -> bool {
        self.exports("language-runner")
            && self.extensions.iter().any(|own| own.eq_ignore_ascii_case(extension))
    }
}
