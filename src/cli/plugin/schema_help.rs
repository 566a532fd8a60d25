//! The part of `playbook plugin inspect` that explains a plugin's parameters and `config`.

use std::fmt::Write as _;

use playbook_format::json_schema::{KeyHelp, Schema};
use playbook_format::yaml::flow_text;
use playbook_sandbox::Schemas;

/// Describes `schemas` as YAML, with each key's description as a comment.
pub fn render(schemas: &Schemas) -> String {
    let mut text = String::new();
    if let Some(config) = &schemas.config {
        write_keys(&mut text, "", "config", config);
    }
    if !schemas.actions.is_empty() {
        text += "parameters:\n";
    }
    for (action, schema) in &schemas.actions {
        write_keys(&mut text, "  ", action, schema);
    }
    text
}

fn write_keys(text: &mut String, indent: &str, title: &str, schema: &Schema) {
    let keys = schema.help();
    let empty = if keys.is_empty() { " {}" } else { "" };
    let _ = writeln!(text, "{indent}{}:{empty}", flow_text(title));
    for KeyHelp { path, summary, description } in keys {
        let comment = description.map(|about| format!("  # {about}")).unwrap_or_default();
        let _ = writeln!(text, "{indent}  {}: {}{comment}", flow_text(&path), flow_text(&summary));
    }
}
