//! An entry of `secrets`.

use std::path::PathBuf;

use crate::diagnostic::{Diagnostic, Span};
use crate::yaml::{Entry, Node};

/// The declaration of a secret, without its value.
pub struct Secret {
    pub name: String,
    pub span: Span,
    pub source: SecretSource,
    pub allows_empty: bool,
    /// The folder that a `file` starts from and that a `run` runs in. It is empty except in a
    /// sub-workflow.
    pub folder: PathBuf,
    /// The index of the step that includes the secret's playbook. `None` in the main playbook.
    pub within: Option<usize>,
}

pub enum SecretSource {
    Env(String),
    /// A file's path, and the keys that lead to the secret if it is one value of a YAML file.
    File(String, Vec<String>),
    Run(String),
    /// A registry, whose stored login is the secret.
    Login(String),
    /// The name of a secret source with its position, and what the source is to fetch.
    Plugin {
        name: String,
        span: Span,
        reference: Node,
    },
}

impl Secret {
    pub const MAX_BYTES: u64 = 1 << 20;

    pub(super) fn read(entry: &Entry) -> Result<Self, Diagnostic> {
        let keys: Vec<_> =
            entry.value.get("key").into_iter().flat_map(Node::texts).map(String::from).collect();
        let wrong = |why: &str| {
            Diagnostic::error(&entry.key.span, format!("the secret `{}` {why}", entry.name()))
        };
        let plugin = entry.value.get("plugin").and_then(Node::located_text);
        let reference = entry.value.get("ref").cloned();
        if plugin.is_some() != reference.is_some() {
            return Err(wrong("needs both `plugin` and `ref`, or neither")
                .label("write it as `{plugin: vault, ref: secret/db#password}`"));
        }
        let source = match ["env", "file", "run", "login", "plugin"]
            .map(|key| entry.value.get_text(key).map(str::to_owned))
        {
            [None, Some(path), None, None, None] => SecretSource::File(path, keys),
            _ if !keys.is_empty() => {
                return Err(
                    wrong("has a `key`, which is a place in a `file`").label("keep only those two")
                );
            }
            [Some(name), None, None, None, None]
                if !name.is_empty() && !name.contains(['=', '\0']) =>
            {
                SecretSource::Env(name)
            }
            [None, None, Some(script), None, None] => SecretSource::Run(script),
            [None, None, None, Some(registry), None] => SecretSource::Login(registry),
            [None, None, None, None, _]
                if let Some(((name, span), reference)) = plugin.zip(reference) =>
            {
                SecretSource::Plugin { name, span, reference }
            }
            _ => {
                let fix = "write `{env: NAME}`, `{file: PATH}`, `{run: COMMAND}`, \
                    `{login: REGISTRY}` or `{plugin: NAME, ref: ...}`";
                return Err(wrong("needs one source").label(fix));
            }
        };
        let allows_empty = super::flag(&entry.value, "allow_empty");
        Ok(Self {
            name: entry.name().into(),
            span: entry.key.span.clone(),
            source,
            allows_empty,
            folder: PathBuf::new(),
            within: None,
        })
    }
}
