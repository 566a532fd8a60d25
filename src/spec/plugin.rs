//! An entry of `plugins`.

use std::path::PathBuf;

use playbook_wire::{Grant, Value};

use super::not_built;
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Entry, Node};

pub struct PluginDeclaration {
    pub name: String,
    /// `None` after an error.
    pub source: Option<(PathBuf, Span)>,
    pub config: Value,
    pub grant: Grant,
}

impl PluginDeclaration {
    pub(super) fn read(entry: &Entry, problems: &mut Diagnostics) -> Self {
        let name = entry.name();
        if name.is_empty() || name.contains('.') {
            problems.push(
                Diagnostic::error(
                    &entry.key.span,
                    format!("`{name}` cannot be the name of a plugin"),
                )
                .label("choose a name with no dot: an action is called as `PLUGIN.ACTION`"),
            );
        }
        let src = entry.value.get_or_self("src");
        Self {
            name: name.to_owned(),
            source: src.and_then(|src| problems.ok(source(src))).flatten(),
            config: entry.value.get("config").map_or(Value::Map(Vec::new()), Node::to_value),
            grant: Grant::default(),
        }
    }
}

fn source(src: &Node) -> Result<Option<(PathBuf, Span)>, Diagnostic> {
    let Some(text) = src.text() else { return Ok(None) };
    if text.contains("://") || text.starts_with("bundled:") {
        return Err(not_built(&src.span, "a plugin source other than a file")
            .label("give the path of a `.wasm` file"));
    }
    Ok(Some((src.span.source.folder.join(text), src.span.clone())))
}
