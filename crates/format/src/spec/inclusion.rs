//! The `include` of a step, which names a sub-workflow.

use std::path::PathBuf;

use playbook_protocol::{Digest, Failure};

use super::{Address, digest, keys};
use crate::diagnostic::{Diagnostic, Span};
use crate::paths::expand_home;
use crate::yaml::{Entry, Node};

/// A sub-workflow as a step names it, before it is read.
#[derive(Clone)]
pub struct Inclusion {
    /// The span of the path or the address.
    pub span: Span,
    pub source: PlaybookSource,
    /// The step's own `sha256` for the file, and its span.
    pub pin: Option<(Digest, Span)>,
    pub profiles: Vec<String>,
}

#[derive(Clone)]
pub enum PlaybookSource {
    File(PathBuf),
    Remote(Box<Address>),
}

impl Inclusion {
    /// Reads the value of `include`. `holder` is the address of the playbook that has the step, if
    /// that playbook is remote.
    pub fn read(node: &Node, holder: Option<&Address>) -> Result<Self, Diagnostic> {
        let (text, span) = node
            .get_or_self("src")
            .and_then(Node::located_text)
            .filter(|(text, _)| !text.is_empty())
            .ok_or_else(|| {
                Diagnostic::error(&node.span, "a step's `include` names one playbook")
                    .label("write `include: FILE`, with a step for each file")
            })?;
        let source = PlaybookSource::parse(&text, &span, holder)
            .map_err(|failure| Diagnostic::from(failure).at(&span))?;
        let pin = node.get("sha256").map(|pin| {
            digest(pin.text().unwrap_or_default(), &pin.span)
                .map(|digest| (digest, pin.span.clone()))
                .map_err(|error| error.label("`sha256sum FILE` prints them"))
        });
        if let (Some(pin), PlaybookSource::File(_)) = (node.entry("sha256"), &source) {
            let error = Diagnostic::error(&pin.key.span, "only a remote playbook is pinned");
            return Err(error.label("remove it"));
        }
        let profiles = node.get("profiles").into_iter().flat_map(Node::texts).map(Into::into);
        Ok(Self { span, source, pin: pin.transpose()?, profiles: profiles.collect() })
    }

    /// The keys of the including `step` that replace the defaults at the sub-workflow's top level.
    pub fn defaults_in(step: &Node) -> Node {
        let is_default = |entry: &&Entry| {
            entry.name() != "vars" && keys::find(&[keys::SHARED], entry.name()).is_some()
        };
        Node::new_map(&step.span, step.entries().iter().filter(is_default).cloned())
    }

    /// Fails if the playbook `root` cannot be downloaded and run as one file.
    pub fn check_remote(root: &Node) -> Result<(), Diagnostic> {
        let Some(entry) = root.entry("include") else { return Ok(()) };
        let message = "a remote playbook is one file, so it cannot be merged with others";
        Err(Diagnostic::error(&entry.key.span, message)
            .label("copy those files into it, or include them in steps"))
    }

    pub fn address(&self) -> Option<&Address> {
        if let PlaybookSource::Remote(address) = &self.source { Some(address) } else { None }
    }

    /// Whether the lock file must pin the playbook: it is remote, and the step gives no digest.
    pub fn needs_lock_entry(&self) -> bool {
        self.address().is_some_and(|address| !address.is_fixed()) && self.pin.is_none()
    }
}

impl PlaybookSource {
    fn parse(text: &str, span: &Span, holder: Option<&Address>) -> Result<Self, Failure> {
        let remote = |text| Ok(Self::Remote(Address::parse_for_playbook(text)?.into()));
        match holder {
            _ if text.contains("://") => remote(text),
            None => Ok(Self::File(span.source.folder.join(expand_home(text)))),
            Some(Address::Web(url)) => {
                let joined = url.join(text).map_err(|error| Failure::invalid(error.to_string()))?;
                remote(joined.as_str())
            }
            Some(Address::Oci(_)) => Err(Failure::invalid(format!(
                "a playbook in a registry is one file, so {text} is not beside it"
            ))
            .hint("publish that playbook too, and include it by its `oci://` address")),
        }
    }
}
