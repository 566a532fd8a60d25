//! A context transformer that adds the keys of a `.env` file to the context, as text.

mod encoding;
mod expansion;
mod syntax;

use std::io::Read;

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Changes, Error, Map, Result, Value, fs, host};
use serde::Deserialize;

use crate::syntax::{Assignment, SyntaxError};

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, transformer: transform);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Config {
    /// The file to read. The default is `.env`.
    file: Option<String>,
    /// Whether the file overrides keys that the context already has.
    #[serde(default, rename = "override")]
    overrides: bool,
}

fn transform(context: Map) -> Result<Changes> {
    let config: Config = host::config()?;
    let file = config.file.as_deref().unwrap_or(".env");
    let mut bytes = Vec::new();
    fs::open(file)?
        .read_to_end(&mut bytes)
        .map_err(|error| Error::new(format!("cannot read {file}: {error}")))?;
    let text = encoding::decode(&bytes).ok_or_else(|| {
        Error::new(format!("{file} is not in UTF-8 or UTF-16")).hint("save it as UTF-8")
    })?;
    let assignments = syntax::parse(&text).map_err(|SyntaxError { line, reason }| {
        Error::new(format!("{file}:{line}: {reason}")).hint("write each line as KEY=VALUE")
    })?;
    let mut set = Map::new();
    // A reference expands to the value that steps will see, even if the context supplies it.
    let mut effective = Map::new();
    for Assignment { line, key, value } in assignments {
        let lookup =
            |name: &str| std::env::var(name).ok().or_else(|| effective.get(name).map(as_text));
        if let Some(existing) = context.get(&key).filter(|_| !config.overrides) {
            effective.insert(key, existing.clone());
            continue;
        }
        let value = expansion::expand(&value, &lookup).map_err(|why| {
            Error::new(format!("{file}:{line}: {why}")).hint(
                "give a default as in ${NAME:-default}; \
                 for a literal `$`, write `$$` or use single quotes",
            )
        })?;
        effective.insert(key.clone(), value.clone().into());
        set.insert(key, value.into());
    }
    Ok(Changes { set, remove: Vec::new() })
}

fn as_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
