//! Builds the imported playbook: its steps, ids, plugins, secrets and registry logins.

use importer_common::yaml::Place;
use playbook_sdk::{Imported, Map, Value, json};

use crate::file::Registry;

const RANDOM_PASSWORD: &str = "od -An -N16 -tx1 /dev/urandom | tr -d ' '";

/// The playbook under construction. Every `${{` in an added step is escaped, so callers put
/// expressions into the step that `add` or `finally` returns.
#[derive(Default)]
pub struct PlaybookBuilder {
    pub warnings: Vec<String>,
    plugins: Map,
    secrets: Map,
    steps: Vec<Value>,
    lines: Vec<usize>,
    finally: Vec<Value>,
    ids: Vec<String>,
    /// The registries for which an earlier step gets a one-time user.
    logins: Vec<String>,
}

impl PlaybookBuilder {
    pub fn add(&mut self, place: &Place, step: Value) -> &mut Value {
        self.lines.push(place.line);
        push(&mut self.steps, step)
    }

    pub fn finally(&mut self, step: Value) -> &mut Value {
        push(&mut self.finally, step)
    }

    /// Returns a new step id that is based on `name`, and is valid in an expression.
    pub fn id(&mut self, name: &str) -> String {
        let name = name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        let mut id = name.clone();
        let mut count = 1;
        while self.ids.contains(&id) {
            count += 1;
            id = format!("{name}_{count}");
        }
        self.ids.push(id.clone());
        id
    }

    /// Declares this plugin under `name`, with only the grants that one of its actions needs.
    pub fn declare(&mut self, name: &str, allow: Value, tls: Value) {
        let plugin = json!({"src": "bundled:freight-forwarder", "allow": allow, "tls": tls});
        self.plugins.insert(name.into(), escaped(plugin));
    }

    /// Declares a secret, and returns the expression for its value.
    pub fn secret(&mut self, name: &str, source: Value) -> String {
        self.secrets.insert(name.into(), escaped(source));
        format!("${{{{ secrets.{name} }}}}")
    }

    /// If the registry has a Registry Rubber, adds the steps that log in as a one-time user for the
    /// rest of the run.
    pub fn log_in(&mut self, registry: &Registry) {
        let location = registry.location();
        let Some(registry_rubber) =
            registry.registry_rubber.as_ref().filter(|_| !self.logins.contains(&location))
        else {
            return;
        };
        let id = self.id("rubber");
        self.declare(&id, json!({"net": registry_rubber.grant()}), registry_rubber.tls());
        let password = self.secret(&id, json!({"run": RANDOM_PASSWORD}));
        let as_user = |step: &mut Value| {
            step["user"] = "${{ facts.run_id }}".into();
            step["password"] = password.as_str().into();
        };
        let add = json!({
            "name": format!("Get a user for {location}"),
            "id": id,
            "action": format!("{id}.add_user"),
            "server": registry_rubber.url,
        });
        as_user(self.add(&registry_rubber.place, add));
        as_user(
            self.add(&registry_rubber.place, json!({"action": "sys_login", "registry": location})),
        );
        as_user(self.finally(json!({
            "name": format!("Give up the user for {location}"),
            "when": format!("status.{id} == 'ok'"),
            "action": format!("{id}.delete_user"),
            "server": registry_rubber.url,
        })));
        self.logins.push(location);
    }

    pub fn finish(self) -> Imported {
        let Self { plugins, secrets, steps, finally, lines, .. } = self;
        let mut playbook =
            json!({"plugins": plugins, "secrets": secrets, "steps": steps, "finally": finally});
        drop_unset(&mut playbook);
        // A service may be translated many times, so its warnings repeat.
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
    steps.push(escaped(step));
    &mut steps[index]
}

fn escaped(mut value: Value) -> Value {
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
