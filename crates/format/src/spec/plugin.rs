//! An entry of `plugins`, or of a policy's `volume_policies`.

use std::path::{Path, PathBuf};

use playbook_protocol::{Digest, Failure, Grant, Plugin};

use super::{Address, grant, units};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::paths::expand_home;
use crate::yaml::{Entry, Node};

/// A plugin as a playbook or a policy declares it, before it is loaded.
#[derive(Clone)]
pub struct PluginDeclaration {
    pub name: String,
    /// The declaration as written, for errors to point into.
    pub node: Node,
    /// Where the plugin comes from, or `None` after an error.
    pub source: Option<PluginSource>,
    /// The digest that the plugin must have.
    pub pin: Option<Digest>,
    /// The command that adds the plugin to the lock file, if the lock file must pin the plugin.
    pub fetch_command: Option<String>,
    pub grant: Grant,
}

#[derive(Clone)]
pub enum PluginSource {
    Bundled(String),
    File(PathBuf),
    Remote(Box<Address>),
}

impl PluginSource {
    /// Parses the value of `src`. A relative path starts from `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, Failure> {
        match text.strip_prefix(Plugin::BUNDLED) {
            Some(name) => Ok(Self::Bundled(name.into())),
            None if text.contains("://") => Ok(Self::Remote(Address::parse(text)?.into())),
            None => Ok(Self::File(folder.join(expand_home(text)))),
        }
    }
}

impl PluginDeclaration {
    pub(super) fn read_entry(entry: &Entry, problems: &mut Diagnostics) -> Self {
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
        Self::read(name, &entry.value, problems)
    }

    pub fn read(name: &str, node: &Node, problems: &mut Diagnostics) -> Self {
        let source = node.get_or_self("src").and_then(|src| {
            let source = PluginSource::parse(src.text()?, &src.span.source.folder);
            problems.ok(source.map_err(|failure| Diagnostic::from(failure).at(&src.span)))
        });
        let pinned = node.get("sha256");
        let pin = pinned.and_then(|pin| problems.ok(digest(pin.text()?, &pin.span)));
        Self {
            name: name.to_owned(),
            node: node.clone(),
            source: source.filter(|_| pin.is_some() == pinned.is_some()),
            pin,
            fetch_command: None,
            grant: grant::read(node.get("allow"), &node.span, problems),
        }
    }

    /// Declares a plugin that no file declares. Errors about the plugin point at `span`.
    pub fn implied(name: &str, source: PluginSource, span: &Span) -> Self {
        let node = Node::new_text(span, name);
        Self {
            name: name.into(),
            node,
            source: Some(source),
            pin: None,
            fetch_command: None,
            grant: Grant::default(),
        }
    }

    /// The plugin's folder of certificates and whether servers are verified, if it has `tls`.
    pub fn tls(&self) -> Option<(Option<PathBuf>, bool)> {
        let tls = self.node.get("tls")?;
        let folder =
            tls.get_text("certs").map(|folder| tls.span.source.folder.join(expand_home(folder)));
        Some((folder, tls.get_text("verify").and_then(units::flag) != Some(false)))
    }

    pub fn address(&self) -> Option<&Address> {
        if let Some(PluginSource::Remote(address)) = &self.source { Some(address) } else { None }
    }

    /// Whether the lock file must pin the plugin: it is remote, and the playbook gives no digest.
    pub fn needs_lock_entry(&self) -> bool {
        self.address().is_some_and(|address| !address.is_fixed())
            && self.node.get("sha256").is_none()
    }

    /// Returns the span of `item` under `key`, which is a key of `allow` or of the declaration.
    /// Falls back to the value of `key`, and then to `src`.
    pub fn locate(&self, key: &str, item: Option<&str>) -> &Span {
        let allow = self.node.get("allow").and_then(|allow| allow.get(key));
        let found = allow.or(self.node.get(key)).or(self.node.get("src")).unwrap_or(&self.node);
        found.span_of(item)
    }
}

/// Parses a SHA-256 digest, with or without the prefix `sha256:`.
pub fn digest(text: &str, span: &Span) -> Result<Digest, Diagnostic> {
    Digest::parse(text.trim_start_matches("sha256:")).ok_or_else(|| {
        Diagnostic::error(span, "a `sha256` is 64 hexadecimal digits")
            .label("`playbook plugin inspect FILE` prints them")
    })
}
