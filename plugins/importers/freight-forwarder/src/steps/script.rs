//! The playbook that is being written.

use importer_common::yaml::Place;
use playbook_sdk::{Imported, Map, Value, json};

use crate::file::Registry;

const RANDOM_PASSWORD: &str = "od -An -N16 -tx1 /dev/urandom | tr -d ' '";

/// Text in what it is given stays text. Expressions go into the steps that it hands back.
#[derive(Default)]
pub struct Script {
    pub warnings: Vec<String>,
    plugins: Map,
    secrets: Map,
    steps: Vec<Value>,
    lines: Vec<usize>,
    finally: Vec<Value>,
    ids: Vec<String>,
    /// The registries that have a one-time user by now.
    logins: Vec<String>,
}

impl Script {
    pub fn add(&mut self, place: &Place, step: Value) -> &mut Value {
        self.lines.push(place.line);
        push(&mut self.steps, step)
    }

    pub fn finally(&mut self, step: Value) -> &mut Value {
        push(&mut self.finally, step)
    }

    /// A new id that is like `name`, and can stand in an expression.
    pub fn id(&mut self, name: &str) -> String {
        let name = name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        let (mut id, mut count) = (name.clone(), 1);
        while self.ids.contains(&id) {
            count += 1;
            id = format!("{name}_{count}");
        }
        self.ids.push(id.clone());
        id
    }

    /// Declares this plugin under `name`, with no more than one task needs.
    pub fn declare(&mut self, name: &str, allow: Value, tls: Value) {
        let plugin = json!({"src": "bundled:freight-forwarder", "allow": allow, "tls": tls});
        self.plugins.insert(name.into(), as_text(plugin));
    }

    /// Returns the expression for it.
    pub fn secret(&mut self, name: &str, source: Value) -> String {
        self.secrets.insert(name.into(), as_text(source));
        format!("${{{{ secrets.{name} }}}}")
    }

    /// Gets a user from the registry's Registry Rubber, if it has one, for the rest of the run.
    pub fn log_in(&mut self, registry: &Registry) {
        let location = registry.location();
        let Some(rubber) = registry.rubber.as_ref().filter(|_| !self.logins.contains(&location))
        else {
            return;
        };
        let id = self.id("rubber");
        self.declare(&id, json!({"net": rubber.grant()}), rubber.tls());
        let password = self.secret(&id, json!({"run": RANDOM_PASSWORD}));
        let as_user = |step: &mut Value| {
            step["user"] = "${{ facts.run_id }}".into();
            step["password"] = password.as_str().into();
        };
        let add = json!({
            "name": format!("Get a user for {location}"),
            "id": id,
            "action": format!("{id}.add_user"),
            "server": rubber.url,
        });
        as_user(self.add(&rubber.place, add));
        as_user(self.add(&rubber.place, json!({"action": "sys_login", "registry": location})));
        as_user(self.finally(json!({
            "name": format!("Give up the user for {location}"),
            "when": format!("status.{id} == 'ok'"),
            "action": format!("{id}.delete_user"),
            "server": rubber.url,
        })));
        self.logins.push(location);
    }

    pub fn finish(self) -> Imported {
        let Self { plugins, secrets, steps, finally, lines, .. } = self;
        let mut playbook =
            json!({"plugins": plugins, "secrets": secrets, "steps": steps, "finally": finally});
        drop_unset(&mut playbook);
        // A service may be translated many times.
        let mut warnings = Vec::new();
        for warning in self.warnings {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        Imported { playbook: Some(playbook), lines, warnings, ..Imported::default() }
    }
}

fn push(steps: &mut Vec<Value>, step: Value) -> &mut Value {
    let index = steps.len();
    steps.push(as_text(step));
    &mut steps[index]
}

fn as_text(mut value: Value) -> Value {
    importer_common::keep_literal(&mut value);
    value
}

/// Removes the keys that are null or an empty list or mapping, at every depth.
fn drop_unset(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_unset),
        Value::Object(entries) => entries.retain(|_, value| {
            drop_unset(value);
            ![Value::Null, json!([]), json!({})].contains(value)
        }),
        _ => {}
    }
}
