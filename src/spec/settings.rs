//! The keys that stand at the top as defaults, or in a step.

use std::path::PathBuf;
use std::sync::Arc;

use playbook_wire::Container;

use super::docker;
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Entry, Node};

/// Cheap to clone, since most steps have just the defaults.
#[derive(Clone, Default)]
pub struct Settings {
    pub whitelist: Arc<[Whitelisted]>,
    pub container: Option<Arc<Container>>,
    /// `docker` as it was written, for errors to point into.
    pub docker: Option<Node>,
    /// `docker.vars` in all its spellings, lowest first.
    pub container_context: Arc<[Entry]>,
    pub python: Option<Arc<str>>,
    pub shell: Option<Arc<[String]>>,
    /// `docker.interactive`, which is no part of what makes two containers equal.
    pub interactive: bool,
    /// `resources.gpus`.
    pub gpus: u32,
    /// The names of plugins.
    pub transform: Arc<[(String, Span)]>,
    /// In order, so that a step's come after the defaults. `None` unsets a variable.
    pub env: Arc<[(String, Option<String>)]>,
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
    pub(super) fn overlaid(&self, node: &Node, problems: &mut Diagnostics) -> Self {
        let mut new = self.clone();
        let given = |name| node.entry(name).map(|entry| &entry.value);
        if let Some(whitelist) = given("whitelist") {
            new.whitelist = whitelist.items().iter().filter_map(Whitelisted::read).collect();
        }
        if let Some(docker) = given("docker") {
            // Overrides at the top with no `docker` beside them wait for a step's own.
            let waiting = if self.container.is_none() { &*self.container_context } else { &[] };
            let layers =
                [waiting, docker.get_entries("docker_overrides"), docker.get_entries("vars")];
            new.container_context = layers.concat().into();
            new.container = docker::read(docker, problems).map(Arc::new);
            new.docker = Some(docker.clone());
            new.interactive = docker::flag(docker, "interactive");
        }
        if let Some(overrides) = node.get("docker_overrides") {
            new.container_context = [&new.container_context, overrides.entries()].concat().into();
        }
        if let Some(resources) = given("resources") {
            new.gpus = resources.get_text("gpus").and_then(|count| count.parse().ok()).unwrap_or(0);
        }
        if let Some(transform) = given("transform") {
            let named = |item: &Node| Some((item.text()?.to_owned(), item.span.clone()));
            new.transform = transform.one_or_many().iter().filter_map(named).collect();
        }
        if let Some(python) = given("python") {
            new.python = python.text().map(Into::into);
        }
        if let Some(shell) = given("shell") {
            new.shell = problems.ok(shell_words(shell)).flatten();
        }
        if let Some(env) = node.get("env") {
            let own = env.entries().iter().filter_map(|entry| {
                problems.ok(variable(entry.name(), entry.value.text(), &entry.key.span))
            });
            new.env = self.env.iter().cloned().chain(own).collect();
        }
        new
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

fn shell_words(shell: &Node) -> Result<Option<Arc<[String]>>, Diagnostic> {
    let words = match shell.text() {
        Some(text) => shlex::split(text),
        None if shell.is_null() || shell.is_map() => return Ok(None),
        None => Some(shell.texts().map(str::to_owned).collect()),
    };
    match words {
        Some(words) if !words.is_empty() => Ok(Some(words.into())),
        _ => Err(Diagnostic::error(
            &shell.span,
            "`shell` must name a program, with any quotes closed",
        )
        .label("write it like `bash -eu`, or as a list of words")),
    }
}

pub(super) fn variable(
    name: &str,
    value: Option<&str>,
    span: &Span,
) -> Result<(String, Option<String>), Diagnostic> {
    if name.is_empty() || name.contains(['=', '\0']) {
        return Err(Diagnostic::error(span, format!("`{name}` cannot be the name of a variable"))
            .label("a name is not empty, and holds no `=`"));
    }
    Ok((name.to_owned(), value.map(str::to_owned)))
}
