//! The JSON Schemas in a plugin's description.

use anyhow::{Context, Result, anyhow, ensure};
use indexmap::IndexMap;
use playbook_format::json_schema::{PatternBytes, Schema};
use serde::Deserialize;
use serde_json::value::RawValue;

#[derive(Clone, Default)]
pub struct Schemas {
    pub config: Option<Schema>,
    /// The schemas of the actions that declare one, by the action's name.
    pub actions: IndexMap<String, Schema>,
}

#[derive(Deserialize)]
struct Holder {
    schemas: Option<Written>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    config: Option<Box<RawValue>>,
    actions: IndexMap<String, Box<RawValue>>,
}

impl Schemas {
    /// Reads the schemas in `description`. `listed` holds the plugin's actions, if it lists them.
    pub(super) fn parse(description: &str, listed: Option<&[String]>) -> Result<Self> {
        let holder: Holder =
            serde_json::from_str(description).context("its `schemas` are not valid")?;
        let written = holder.schemas.unwrap_or_default();
        let mut pattern_bytes = PatternBytes::default();
        let mut parse = |owner: &str, raw: &RawValue| {
            Schema::parse(raw.get(), &mut pattern_bytes)
                .map_err(|why| anyhow!("the schema of its {owner} cannot be used: {why}"))
        };
        let config = written.config.map(|raw| parse("`config`", &raw)).transpose()?;
        let mut actions = IndexMap::new();
        for (name, raw) in written.actions {
            ensure!(
                listed.is_none_or(|listed| listed.contains(&name)),
                "it has a schema for `{name}`, which is none of its `actions`"
            );
            let schema = parse(&format!("action `{name}`"), &raw)?;
            actions.insert(name, schema);
        }
        Ok(Self { config, actions })
    }
}
