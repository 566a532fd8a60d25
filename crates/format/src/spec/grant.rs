//! A plugin's `allow`, and a policy's `max`, which has the same keys.

use playbook_protocol::Grant;

use super::shape::Shape::{Duration, Record, Size};
use super::shape::{Shape, TEXTS, field};
use super::units;
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::paths;
use crate::pattern::NetRule;
use crate::yaml::Node;

pub const ALLOW: Shape = Record(&[&[
    field("read", TEXTS).about("Folders and files that the plugin may read"),
    field("write", TEXTS).about("Folders and files that the plugin may read and write"),
    field("env", TEXTS).about("Environment variables that the plugin may read, by name or glob"),
    field("net", TEXTS).about("Hosts that the plugin may send HTTP and HTTPS requests to"),
    field("exec", TEXTS).about("Programs that the plugin may start, outside the sandbox"),
    field("memory", Size).about("The plugin's memory limit; `256MiB` by default"),
    field("timeout", Duration).about("The time limit for each call"),
]]);

/// Reads a grant. Relative paths start from the folder of the file that `origin` lies in.
pub fn read(allow: Option<&Node>, origin: &Span, problems: &mut Diagnostics) -> Grant {
    let mut list = |key| {
        let items = allow.map_or(&[][..], |allow| allow.get_items(key)).iter();
        items.filter_map(|item| problems.ok(check_item(key, item.text()?, &item.span))).collect()
    };
    let text = |key| allow?.get_text(key);
    Grant {
        base: paths::resolve(&origin.source.folder),
        read: list("read"),
        write: list("write"),
        env: list("env"),
        net: list("net"),
        exec: list("exec"),
        memory: text("memory").and_then(units::size),
        timeout: text("timeout").and_then(units::duration),
        exposed: Vec::new(),
    }
}

fn check_item(key: &str, item: &str, span: &Span) -> Result<String, Diagnostic> {
    let fix = match key {
        _ if item.is_empty() => Some("remove it, or write `.` for this file's folder".into()),
        "net" => item.parse::<NetRule>().err().map(|error| error.to_string()),
        "read" | "write" if item.contains('*') => Some(
            "name a file or a folder, with no glob: all that is inside a folder comes with it"
                .into(),
        ),
        "env" if item.contains('=') => {
            Some("give only the name; `env` in a step sets values".into())
        }
        _ => None,
    };
    fix.map_or(Ok(item.into()), |fix| {
        Err(Diagnostic::error(span, format!("`{item}` cannot be an item of `{key}`")).label(fix))
    })
}
