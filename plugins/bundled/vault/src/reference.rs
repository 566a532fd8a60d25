//! A secret's `ref`: `PATH#FIELD`, or a mapping that may also name a version.

use playbook_sdk::{Error, Result, Value, serde_json};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reference {
    pub path: String,
    pub field: Option<String>,
    pub version: Option<u32>,
}

impl Reference {
    pub fn read(written: &Value) -> Result<Self> {
        let wrong = |why: String| {
            Error::new(format!("`ref` is not valid: {why}"))
                .hint("write `PATH#FIELD`, or `{path: PATH, field: FIELD, version: NUMBER}`")
        };
        let mut reference = match written {
            Value::String(text) => {
                let (path, field) = text.split_once('#').unzip();
                let path = path.unwrap_or(text).into();
                Self { path, field: field.map(Into::into), version: None }
            }
            Value::Object(_) => {
                serde_json::from_value(written.clone()).map_err(|error| wrong(error.to_string()))?
            }
            _ => return Err(wrong("it is neither text nor a mapping".into())),
        };
        reference.path = reference.path.trim_matches('/').into();
        if reference.path.split('/').any(|part| matches!(part, "" | "." | "..")) {
            return Err(wrong("a part of its path is empty, `.` or `..`".into()));
        }
        Ok(reference)
    }
}
