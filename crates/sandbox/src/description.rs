//! A plugin's description, as its `describe` export returns it.

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;
use serde::{Deserialize, Deserializer};

use crate::Schemas;

const MAX_BYTES: usize = 64 << 10;

#[derive(Clone, Default, Deserialize)]
pub struct Description {
    pub name: String,
    pub version: String,
    pub summary: Option<String>,
    /// The plugin's actions. If `None`, any action's name is passed on to the plugin.
    pub actions: Option<Vec<String>>,
    #[serde(default, deserialize_with = "or_default")]
    pub extensions: Vec<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub wants: IndexMap<String, String>,
    #[serde(default, deserialize_with = "or_default")]
    pub detects: Detects,
    /// The types of event that an observer takes. `None` stands for all.
    pub events: Option<Vec<String>>,
    /// Whether the values that the plugin adds as a transformer are hidden in the contexts that a
    /// run shows.
    #[serde(default, rename = "private", deserialize_with = "or_default")]
    pub is_private: bool,
    /// Whether the plugin, for `admission`, also judges tasks that are known only in part.
    #[serde(default, rename = "partial_tasks", deserialize_with = "or_default")]
    pub takes_partial_tasks: bool,
    #[serde(skip)]
    pub schemas: Schemas,
    /// The contract's interfaces that the component really exports, by their short names.
    #[serde(skip)]
    pub interfaces: Vec<String>,
    /// The full names of the component's imports.
    #[serde(skip)]
    pub imports: Vec<String>,
    /// The full names of the component's exports.
    #[serde(skip)]
    pub exports: Vec<String>,
}

/// How to recognise the files that an importer converts.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Detects {
    /// Globs for a file's name.
    pub names: Vec<String>,
    /// Top-level keys, any one of which is enough.
    pub keys: Vec<String>,
}

/// Deserializes null like a key that is left out.
fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

impl Description {
    pub(super) fn parse(json: &str) -> Result<Self> {
        ensure!(
            json.len() <= MAX_BYTES,
            "its description is over the limit of {} KiB",
            MAX_BYTES >> 10
        );
        let description: Self =
            serde_json::from_str(json).context("what its `describe` returns is not valid")?;
        Ok(Self { schemas: Schemas::parse(json, description.actions.as_deref())?, ..description })
    }

    pub fn exports(&self, interface: &str) -> bool {
        self.interfaces.iter().any(|name| name == interface)
    }

    pub fn runs(&self, extension: &str) -> bool {
        self.exports("language-runner")
            && self.extensions.iter().any(|own| own.eq_ignore_ascii_case(extension))
    }
}
