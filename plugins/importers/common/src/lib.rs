//! What the bundled importers share.

pub mod yaml;

use playbook_sdk::Value;

/// The path that an importer gets when playbook stands in for its tool, and finds no file.
pub const NO_FILE: &str = "/dev/null";

/// Keeps another tool's text from turning into playbook's expressions.
pub fn keep_literal(value: &mut Value) {
    match value {
        Value::String(text) => *text = literal(text),
        Value::Array(items) => items.iter_mut().for_each(keep_literal),
        Value::Object(entries) => entries.values_mut().for_each(keep_literal),
        _ => {}
    }
}

pub fn literal(text: &str) -> String {
    text.replace("${{", "$${{")
}

/// `text` as one word of a shell.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
