//! Adds the keys of a `.env` file to the context, as text.

mod encoding;
mod syntax;

use std::io::Read;

use playbook_sdk::{Changes, Error, Map, Result, fs, host};
use serde::Deserialize;

playbook_sdk::export!(include_str!("../plugin.json"), transformer: transform);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    file: Option<String>,
    /// Whether the file beats keys that the context already has.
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
    let pairs = syntax::parse(&text).map_err(|(line, why)| {
        Error::new(format!("{file}:{line}: {why}")).hint("write each line as KEY=VALUE")
    })?;
    let set = pairs.into_iter().filter(|(key, _)| config.overrides || !context.contains_key(key));
    Ok(Changes { set: set.map(|(key, value)| (key, value.into())).collect(), remove: Vec::new() })
}
