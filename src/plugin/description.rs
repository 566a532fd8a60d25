//! What a plugin says of itself.

use anyhow::{Context, Result};
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Description {
    pub name: String,
    pub version: String,
    /// `None` if it does not list them. Any name is then passed on to it.
    pub actions: Option<Vec<String>>,
    /// What the component really exports, whatever it says.
    #[serde(skip)]
    pub interfaces: Vec<String>,
}

impl Description {
    pub(super) fn parse(json: &str, interfaces: Vec<String>) -> Result<Self> {
        let described =
            serde_json::from_str(json).context("what its `describe` returns is not valid")?;
        Ok(Self { interfaces, ..described })
    }

    pub fn exports(&self, interface: &str) -> bool {
        self.interfaces.iter().any(|name| name == interface)
    }
}
