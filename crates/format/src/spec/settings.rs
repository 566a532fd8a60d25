//! The keys that stand at the top as defaults or in a step, and that must be known before the run.

use std::path::PathBuf;
use std::sync::Arc;

use crate::diagnostic::Span;
use crate::yaml::{Entry, Node};

/// A step's settings, or the top level's. Cloning is cheap, since most steps have just the
/// defaults.
#[derive(Clone, Default)]
pub struct StepSettings {
    pub whitelist: Arc<[Whitelisted]>,
    /// The names of the plugins that transform the context.
    pub transform: Arc<[(String, Span)]>,
    /// The top level's `docker_overrides`, if only the step has a `docker`. `docker.vars`
    /// overrides these entries.
    lower_overrides: Arc<[Entry]>,
    /// The `docker_overrides` that stand beside `docker`, or in a step that inherits `docker`.
    /// These entries override `docker.vars`.
    higher_overrides: Arc<[Entry]>,
    has_docker: bool,
}

/// An entry of `whitelist`, with paths that are valid from the working directory.
#[derive(Clone)]
pub struct Whitelisted {
    pub span: Span,
    /// The path as written.
    pub name: String,
    pub path: PathBuf,
    pub sys_path: Vec<PathBuf>,
}

impl StepSettings {
    /// Returns these settings, overridden by the keys of `node`, which is a playbook or a step.
    pub(super) fn overridden_by(&self, node: &Node) -> Self {
        let mut new = self.clone();
        if let Some(whitelist) = node.child("whitelist") {
            new.whitelist = whitelist.items().iter().filter_map(Whitelisted::read).collect();
        }
        if let Some(transform) = node.child("transform") {
            new.transform = transform.one_or_many().iter().filter_map(Node::located_text).collect();
        }
        if let Some(docker) = node.child("docker") {
            // Top-level overrides with no `docker` beside them apply to a step's own `docker`.
            let inherited =
                if self.has_docker { Arc::default() } else { Arc::clone(&self.higher_overrides) };
            new.lower_overrides = inherited;
            new.higher_overrides = Arc::default();
            new.has_docker = !docker.is_null();
        }
        if let Some(overrides) = node.get("docker_overrides") {
            new.higher_overrides = [&new.higher_overrides, overrides.entries()].concat().into();
        }
        new
    }

    /// The container's context: `docker.vars` in all its spellings, lowest layer first.
    pub fn container_context(&self, docker: &Node) -> Vec<Entry> {
        [
            &self.lower_overrides,
            docker.get_entries("docker_overrides"),
            docker.get_entries("vars"),
            &self.higher_overrides,
        ]
        .concat()
    }
}

impl Whitelisted {
    fn read(entry: &Node) -> Option<Self> {
        let src = entry.get_or_self("src")?;
        let folder = &src.span.source.folder;
        let sys_path = entry.get("sys_path").into_iter().flat_map(Node::texts);
        Some(Self {
            span: src.span.clone(),
            name: src.text()?.to_owned(),
            path: folder.join(src.text()?),
            sys_path: sys_path.map(|path| folder.join(path)).collect(),
        })
    }
}
