//! The playbook while it grows.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::sync::LazyLock;

use importer_common::yaml::Place;
use playbook_sdk::{Imported, Map, Value, json};
use uuid::Uuid;

use crate::identity;

/// Stands for `${{` until the file's own have been made harmless. No file can know it.
static OPENING: LazyLock<String> = LazyLock::new(|| Uuid::new_v4().to_string());

pub fn expression(code: impl Display) -> String {
    format!("{} {code} }}}}", *OPENING)
}

/// A name that no other run has, for a container, a folder or a tag.
pub fn of_this_run(name: &str) -> String {
    format!("buildrunner-{}-{name}", expression("facts.run_id"))
}

/// Leaves out the keys that say nothing.
pub fn tidy(mut mapping: Value) -> Value {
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

/// `more` replaces keys of `mapping`, but only with values that say something.
pub fn joined(mut mapping: Value, more: Value) -> Value {
    if let (Value::Object(entries), Value::Object(more)) = (&mut mapping, tidy(more)) {
        entries.extend(more);
    }
    tidy(mapping)
}

#[derive(Default)]
pub struct Draft {
    steps: Vec<Value>,
    lines: Vec<usize>,
    finally: Vec<Value>,
    ids: HashSet<String>,
    secrets: Map,
    /// The values of the secrets that are written in a file.
    given: BTreeMap<String, String>,
    write: Vec<String>,
    net: Vec<String>,
    has_scratch_images: bool,
    warnings: Vec<String>,
}

impl Draft {
    pub fn new(warnings: Vec<String>) -> Self {
        Self { warnings, ..Self::default() }
    }

    pub fn add(&mut self, place: &Place, step: Value) {
        self.steps.push(tidy(step));
        self.lines.push(place.named_at.unwrap_or(place.line));
    }

    pub fn add_finally(&mut self, step: Value) {
        self.finally.push(tidy(step));
    }

    pub fn warn(&mut self, place: &Place, message: impl Display) {
        let warning = place.says(message);
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// A new one, which is also fit for an expression, a tag and a variable's name.
    pub fn id(&mut self, role: &str, name: &str) -> String {
        let plain: String = name
            .chars()
            .take(48)
            .map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' })
            .collect();
        let stem = format!("{role}_{plain}").trim_end_matches('_').to_owned();
        let (mut id, mut count) = (stem.clone(), 1);
        // `status.run` is about the whole run.
        while id == "run" || !self.ids.insert(id.clone()) {
            count += 1;
            id = format!("{stem}_{count}");
        }
        id
    }

    /// A name that is taken away again when the run ends.
    pub fn scratch_image(&mut self, id: &str) -> String {
        self.has_scratch_images = true;
        format!("{}:{id}", of_this_run("scratch"))
    }

    pub fn writes(&mut self, folder: &str) {
        self.write.push(folder.into());
    }

    pub fn connects(&mut self, mut rules: Vec<String>) {
        rules.retain(|rule| !self.net.contains(rule));
        self.net.extend(rules);
    }

    /// Declares one, and returns the expression for it.
    pub fn secret(&mut self, role: &str, name: &str, source: Value) -> String {
        let declared =
            self.secrets.iter().find(|(_, other)| **other == source).map(|(id, _)| id.clone());
        let id = declared.unwrap_or_else(|| self.id(role, name));
        self.secrets.insert(id.clone(), source);
        expression(format!("secrets.{id}"))
    }

    /// For a value that the playbook must not show. If a template has taken it from a variable, so
    /// does the playbook, unless containers need that: a secret's variable is hidden from them.
    pub fn conceal(&mut self, role: &str, name: &str, value: &str) -> String {
        let is_source = |(variable, other): &(String, String)| {
            other == value
                && !identity::is_inherited(variable)
                && !["USER", "LOGNAME", "HOME", "PATH"].contains(&&**variable)
        };
        let known = self.given.clone().into_iter().chain(identity::environment()).find(is_source);
        let variable = known.map_or_else(
            || {
                let variable = self.id(&format!("playbook_{role}"), name).to_uppercase();
                self.given.insert(variable.clone(), value.into());
                variable
            },
            |(variable, _)| variable,
        );
        self.secret(role, name, json!({"env": variable}))
    }

    pub fn finish(mut self, env: Map) -> Imported {
        if self.has_scratch_images {
            let images = self.scratch_image("*");
            self.add_finally(
                json!({"name": "remove scratch images", "action": "sys_rmi", "image": images}),
            );
        }
        let allow = tidy(json!({"write": self.write, "net": self.net}));
        let mut playbook = tidy(json!({
            "plugins": {"buildrunner": {"src": "bundled:buildrunner", "allow": allow}},
            "secrets": self.secrets, "env": env, "steps": self.steps, "finally": self.finally,
        }));
        importer_common::keep_literal(&mut playbook);
        open_expressions(&mut playbook);
        Imported {
            playbook: Some(playbook),
            lines: self.lines,
            warnings: self.warnings,
            variables: self.given,
            ..Imported::default()
        }
    }
}

fn open_expressions(value: &mut Value) {
    match value {
        Value::String(text) => *text = text.replace(&*OPENING, "${{"),
        Value::Array(items) => items.iter_mut().for_each(open_expressions),
        Value::Object(entries) => entries.values_mut().for_each(open_expressions),
        _ => {}
    }
}
