//! The host functions that every plugin can call without a grant: the log, `config` and YAML.

use serde::de::DeserializeOwned;

#[cfg(target_family = "wasm")]
use crate::bindings::base::playbook::plugin::host;
pub use crate::bindings::base::playbook::plugin::host::Level;
#[cfg(not(target_family = "wasm"))]
use crate::testing::host;
use crate::{Error, Result, Value, glue};

/// Adds a line to playbook's log. The macros such as [`info!`](crate::info) also format the line.
pub fn log(level: Level, message: impl AsRef<str>) {
    host::log(level, message.as_ref());
}

/// Deserializes the plugin's `config` mapping.
pub fn config<T: DeserializeOwned>() -> Result<T> {
    glue::parse("`config`", &host::config())
}

/// Reads YAML as playbook does.
pub fn parse_yaml(text: &str) -> Result<Value> {
    yaml(text, false)
}

/// Reads YAML with every scalar but null as text, spelled as it was written.
pub fn parse_yaml_as_text(text: &str) -> Result<Value> {
    yaml(text, true)
}

fn yaml(text: &str, as_text: bool) -> Result<Value> {
    glue::parse("the YAML", &host::parse_yaml(text, as_text).map_err(Error::from_host)?)
}
