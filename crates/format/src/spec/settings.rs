//! The keys that stand at the top as defaults or in a step, and that must be known before the run.

use std::path::PathBuf;
use std::sync::Arc;

use crate::diagnostic::Span;
use crate::yaml::{Entry, Node};

/// Cheap to clone, since most steps have just the defaults.
#[derive(Clone, Default)]
pub struct Settings {
    pub whitelist: Arc<[Whitelisted]>,
    /// The names of plugins.
    pub transform: Arc<[(String, Span)]>,
    /// The `docker_overrides` that stand beside `docker`: those that go under its `vars`, and
    /// those that go over them.
    pub overrides: [Arc<[Entry]>; 2],
    has_docker: bool,
}

/// An entry of `whitelist`. Its paths are usable from the working directory.
#[derive(Clone)]
pub struct Whitelisted {
    pub span: Span,
    /// The path as written.
    pub name: String,
    pub path: PathBuf,
    pub sys_path: Vec<PathBuf>,
}

impl Settings {
    /// These settings with those of `node`, a playbook or a step, on top.
    pub(super) fn overlaid(&self, node: &Node) -> Self {
        let mut new = self.clone();
        if let Some(whitelist) = node.child("whitelist") {
            new.whitelist = whitelist.items().iter().filter_map(Whitelisted::read).collect();
        }
        if let Some(transform) = node.child("transform") {
            new.transform = transform.one_or_many().iter().filter_map(Node::located_text).collect();
        }
        if let Some(docker) = node.child("docker") {
            // Overrides at the top with no `docker` beside them wait for a step's own.
            let waiting =
                if self.has_docker { Arc::default() } else { Arc::clone(&self.overrides[1]) };
            new.overrides = [waiting, Arc::default()];
            new.has_docker = !docker.is_null();
        }
        if let Some(overrides) = node.get("docker_overrides") {
            new.overrides[1] = [&new.overrides[1], overrides.entries()].concat().into();
        }
        new
    }

    /// `docker.vars` in all its spellings, lowest first.
    pub fn container_context(&self, docker: &Node) -> Vec<Entry> {
        [
            &self.overrides[0],
            docker.get_entries("docker_overrides"),
            docker.get_entries("vars"),
            &self.overrides[1],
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
