//! Builds the imported playbook: its steps, ids, secrets and grants.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::sync::LazyLock;

use importer_common::yaml::Place;
use playbook_sdk::{Imported, Map, Value, json};
use uuid::Uuid;

use crate::identity;

/// A random placeholder for the `${{` of generated expressions, until the file's own `${{` have
/// been escaped. No file can contain the placeholder.
static EXPRESSION_START: LazyLock<String> = LazyLock::new(|| Uuid::new_v4().to_string());

/// Wraps `code` as a playbook expression that is exempt from escaping.
pub fn expression(code: impl Display) -> String {
    format!("{} {code} }}}}", *EXPRESSION_START)
}

/// Returns a name for a container, folder or tag that is unique to the run.
pub fn unique_name(name: &str) -> String {
    format!("buildrunner-{}-{name}", expression("facts.run_id"))
}

/// Removes the keys whose values are null, an empty list or an empty mapping.
pub fn without_empty(mut mapping: Value) -> Value {
    let is_empty = |value: &Value| {
        value.is_null()
            || value.as_array().is_some_and(Vec::is_empty)
            || value.as_object().is_some_and(Map::is_empty)
    };
    if let Value::Object(entries) = &mut mapping {
        entries.retain(|_, value| !is_empty(value));
    }
    mapping
}

/// Overrides `mapping` with the non-empty values of `more`, and removes the keys that stay empty.
pub fn merged(mut mapping: Value, more: Value) -> Value {
    if let (Value::Object(entries), Value::Object(more)) = (&mut mapping, without_empty(more)) {
        entries.extend(more);
    }
    without_empty(mapping)
}

/// The playbook under construction.
#[derive(Default)]
pub struct PlaybookBuilder {
    steps: Vec<Value>,
    lines: Vec<usize>,
    finally: Vec<Value>,
    ids: HashSet<String>,
    secrets: Map,
    /// The values of the secrets that are written in a file, by the variables that carry them.
    secret_values: BTreeMap<String, String>,
    write: Vec<String>,
    net: Vec<String>,
    has_scratch_images: bool,
    warnings: Vec<String>,
}

impl PlaybookBuilder {
    pub fn new(warnings: Vec<String>) -> Self {
        Self { warnings, ..Self::default() }
    }

    pub fn add(&mut self, place: &Place, step: Value) {
        self.steps.push(without_empty(step));
        self.lines.push(place.named_at.unwrap_or(place.line));
    }

    pub fn add_finally(&mut self, step: Value) {
        self.finally.push(without_empty(step));
    }

    pub fn warn(&mut self, place: &Place, message: impl Display) {
        let warning = place.message(message);
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// Returns a new step id, which is also valid in an expression, a tag and a variable's name.
    pub fn id(&mut self, role: &str, name: &str) -> String {
        let plain: String = name
            .chars()
            .take(48)
            .map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' })
            .collect();
        let stem = format!("{role}_{plain}").trim_end_matches('_').to_owned();
        let mut id = stem.clone();
        let mut count = 1;
        // The id `run` is reserved, since `status.run` is the status of the whole run.
        while id == "run" || !self.ids.insert(id.clone()) {
            count += 1;
            id = format!("{stem}_{count}");
        }
        id
    }

    /// Returns the name of a temporary image, which is removed when the run ends.
    pub fn scratch_image(&mut self, id: &str) -> String {
        self.has_scratch_images = true;
        format!("{}:{id}", unique_name("scratch"))
    }

    pub fn grant_write(&mut self, folder: &str) {
        self.write.push(folder.into());
    }

    pub fn grant_net(&mut self, mut rules: Vec<String>) {
        rules.retain(|rule| !self.net.contains(rule));
        self.net.extend(rules);
    }

    /// Declares a secret, unless one has the same `source`, and returns the expression for its
    /// value.
    pub fn secret(&mut self, role: &str, name: &str, source: Value) -> String {
        let declared =
            self.secrets.iter().find(|(_, other)| **other == source).map(|(id, _)| id.clone());
        let id = declared.unwrap_or_else(|| self.id(role, name));
        self.secrets.insert(id.clone(), source);
        expression(format!("secrets.{id}"))
    }

    /// Declares a secret for a `value` that the playbook must not show, and returns its expression.
    ///
    /// If a variable of the host holds the value, the secret reads that variable. Variables that
    /// containers need are exempt, since a secret's variable is hidden from containers.
    pub fn secret_from_value(&mut self, role: &str, name: &str, value: &str) -> String {
        let is_source = |(variable, other): &(String, String)| {
            other == value
                && !identity::is_inherited(variable)
                && !["USER", "LOGNAME", "HOME", "PATH"].contains(&&**variable)
        };
        let known =
            self.secret_values.clone().into_iter().chain(identity::environment()).find(is_source);
        let variable = known.map_or_else(
            || {
                let variable = self.id(&format!("playbook_{role}"), name).to_uppercase();
                self.secret_values.insert(variable.clone(), value.into());
                variable
            },
            |(variable, _)| variable,
        );
        self.secret(role, name, json!({"env": variable}))
    }

    /// Escapes the file's text, and returns the complete playbook with `env` as its variables.
    pub fn finish(mut self, env: Map) -> Imported {
        if self.has_scratch_images {
            let images = self.scratch_image("*");
            self.add_finally(
                json!({"name": "remove scratch images", "action": "sys_rmi", "image": images}),
            );
        }
        let allow = without_empty(json!({"write": self.write, "net": self.net}));
        let mut playbook = without_empty(json!({
            "plugins": {"buildrunner": {"src": "bundled:buildrunner", "allow": allow}},
            "secrets": self.secrets, "env": env, "steps": self.steps, "finally": self.finally,
        }));
        importer_common::keep_literal(&mut playbook);
        restore_expressions(&mut playbook);
        Imported {
            playbook: Some(playbook),
            lines: self.lines,
            warnings: self.warnings,
            variables: self.secret_values,
            ..Imported::default()
        }
    }
}

fn restore_expressions(value: &mut Value) {
    match value {
        Value::String(text) => *text = text.replace(&*EXPRESSION_START, "${{"),
        Value::Array(items) => items.iter_mut().for_each(restore_expressions),
        Value::Object(entries) => entries.values_mut().for_each(restore_expressions),
        _ => {}
    }
}
