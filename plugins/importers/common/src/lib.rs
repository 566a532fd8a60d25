//! Code that the bundled importers share: a YAML parser, and escaping for playbooks and shells.

pub mod yaml;

use playbook_sdk::Value;

/// The path that an importer receives when playbook runs under the imported tool's name, and finds
/// none of the tool's default files.
pub const NO_FILE: &str = "/dev/null";

/// Applies [`literal`] to every text in `value`.
pub fn keep_literal(value: &mut Value) {
    match value {
        Value::String(text) => *text = literal(text),
        Value::Array(items) => items.iter_mut().for_each(keep_literal),
        Value::Object(entries) => entries.values_mut().for_each(keep_literal),
        _ => {}
    }
}

/// Escapes `${{`, so that playbook does not evaluate another tool's text as an expression.
pub fn literal(text: &str) -> String {
    text.replace("${{", "$${{")
}

/// Quotes `text` as one word of a shell command.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
