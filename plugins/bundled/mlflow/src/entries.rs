//! Parameters, metrics and tags, in the forms and within the limits that MLflow accepts.

use std::collections::HashSet;

use playbook_sdk::{Map, Value, json};

const MAX_PARAMETERS: usize = 1000;

/// Entries for one MLflow run.
#[derive(Default)]
pub struct Batch {
    pub params: Vec<Value>,
    pub metrics: Vec<Value>,
    pub tags: Vec<Value>,
}

impl Batch {
    /// Adds all of a run's parameters. Call this once, since MLflow refuses a key that comes twice.
    pub fn parameters(&mut self, values: &Map) {
        let mut seen = HashSet::new();
        for (name, value) in leaves(values).into_iter().take(MAX_PARAMETERS) {
            let mut key = key(&name);
            if !seen.insert(key.clone()) {
                key = format!("{key}_{}", self.params.len());
            }
            self.params.push(json!({"key": key, "value": format!("{:.6000}", text(value))}));
        }
    }

    pub fn metric(&mut self, name: &str, value: Value, time: i64, step: i64) {
        self.metrics
            .push(json!({"key": key(name), "value": value, "timestamp": time, "step": step}));
    }

    pub fn tag(&mut self, name: &str, value: &str) {
        self.tags.push(tag(name, value));
    }
}

pub fn tag(name: &str, value: &str) -> Value {
    json!({"key": key(name), "value": format!("{value:.5000}")})
}

/// Text as it is, and any other value as JSON.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

/// The numbers in `values`. JSON spells three of them as text, both in events and for MLflow.
pub fn numbers(values: &Map) -> Vec<(String, Value)> {
    let is_number = |value: &Value| {
        value.is_number() || matches!(value.as_str(), Some("NaN" | "Infinity" | "-Infinity"))
    };
    let numbers = leaves(values).into_iter().filter(|(_, value)| is_number(value));
    numbers.map(|(name, value)| (name, value.clone())).collect()
}

/// The values of nested mappings, under names such as `val.loss`.
fn leaves(values: &Map) -> Vec<(String, &Value)> {
    let mut found = Vec::new();
    for (name, value) in values {
        match value {
            Value::Object(inner) if !inner.is_empty() => found.extend(
                leaves(inner).into_iter().map(|(rest, value)| (format!("{name}.{rest}"), value)),
            ),
            _ => found.push((name.clone(), value)),
        }
    }
    found
}

/// Returns `name` as a key. MLflow allows few signs, and nothing that reads as an odd path.
fn key(name: &str) -> String {
    let is_allowed = |sign: char| sign.is_alphanumeric() || "_-. :/".contains(sign);
    let key: String =
        name.chars().take(240).map(|sign| if is_allowed(sign) { sign } else { '_' }).collect();
    let part = |part: &str| {
        if part.is_empty() || part == "." || part.starts_with("..") {
            format!("_{part}")
        } else {
            part.to_owned()
        }
    };
    format!("{:.240}", key.split('/').map(part).collect::<Vec<_>>().join("/"))
}

#[test]
fn a_key_has_only_what_mlflow_allows() {
    let keys = ["val/loss", "a[0]", "../x", "/a//", "", "größe"].map(key);
    assert_eq!(keys, ["val/loss", "a_0_", "_../x", "_/a/_/_", "_", "größe"]);
}
