//! Finds every file that a playbook names as a source of secrets or variables. A step that does not
//! run, a profile that is not chosen and a key that another file overrides all count, since their
//! files hold passwords all the same.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use playbook_format::context::{Overrides, Setting};
use playbook_format::expression::{map_expressions, paths_in};
use playbook_format::paths::expand_home;
use playbook_format::yaml::{Entry, Node};
use playbook_system::run_context::RunContext;

/// Stands for an expression in a path, which cannot hold this character itself.
const GAP: &str = "\0";

/// A longer chain of variables that name each other could overflow the stack.
const MAX_FOLLOWED: usize = 1000;

/// A path as a playbook writes it, in which each expression may stand for any text.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct PrivatePath {
    /// The folder that the path starts from.
    pub folder: PathBuf,
    /// The texts before, between and after the expressions. The list is never empty.
    pub parts: Vec<String>,
    pub is_env_file: bool,
}

impl PrivatePath {
    /// The words of a secret's command, any of which may be a file, as in `cat token`.
    pub fn words(script: &str) -> impl Iterator<Item = &str> {
        script.split(|c: char| c.is_whitespace() || "\"'`<>|;&()=".contains(c))
    }

    /// The file, if the path has no expression.
    pub fn exact(&self) -> Option<PathBuf> {
        (self.parts.len() == 1).then(|| self.folder.join(expand_home(&self.parts[0])))
    }

    /// Whether the path says nothing of its file's name, as `${{ file }}` does.
    pub fn is_open(&self) -> bool {
        self.parts.len() > 1 && !self.parts.concat().contains(char::is_alphanumeric)
    }
}

/// The search through the files of one playbook.
struct Search<'a> {
    folder: &'a Path,
    /// Each mapping that can have variables: top levels, profiles, steps and their like.
    layers: Vec<&'a Node>,
    overrides: &'a Overrides,
    run: &'a RunContext,
    found: HashSet<PrivatePath>,
    /// The references whose values have been added, each with whether it was for an `env_file`.
    followed: HashSet<(Vec<String>, bool)>,
}

/// `files` are a playbook and those that it includes, before any is merged.
pub fn find(
    files: &[Node],
    folder: &Path,
    overrides: &Overrides,
    run: &RunContext,
) -> HashSet<PrivatePath> {
    let mut layers = Vec::new();
    for file in files {
        add_layers(file, &mut layers);
    }
    let mut search = Search {
        folder,
        layers: layers.clone(),
        overrides,
        run,
        found: HashSet::new(),
        followed: HashSet::new(),
    };
    for layer in layers {
        if let Some(env_files) = layer.get("env_file") {
            search.add_files(env_files, true);
        }
        for secret in layer.get_entries("secrets") {
            if let Some(file) = secret.value.get("file") {
                search.add_files(file, false);
            }
            if let Some(script) = secret.value.get("run") {
                for word in PrivatePath::words(&with_gaps(script)) {
                    search.add(word, script, false);
                }
            }
        }
    }
    search.found
}

fn add_layers<'a>(layer: &'a Node, layers: &mut Vec<&'a Node>) {
    layers.push(layer);
    let values = |key| layer.get_entries(key).iter().map(|entry| &entry.value);
    let steps = ["steps", "finally"].into_iter().flat_map(|key| layer.get_items(key));
    for inner in steps.chain(values("profiles")).chain(values("hooks").flat_map(Node::items)) {
        add_layers(inner, layers);
    }
}

fn with_gaps(node: &Node) -> String {
    let text = node.text().unwrap_or_default();
    if node.is_template() { map_expressions(text, |_| Some(GAP.into())) } else { text.into() }
}

impl Search<'_> {
    fn add_files(&mut self, files: &Node, is_env_file: bool) {
        for file in files.one_or_many().iter().filter_map(|file| file.get_or_self("path")) {
            self.add(&with_gaps(file), file, is_env_file);
        }
    }

    /// Adds `text`, which stands in `node`. An open path may be any value of its variables.
    fn add(&mut self, text: &str, node: &Node, is_env_file: bool) {
        if text.is_empty() {
            return;
        }
        let parts = text.split(GAP).map(Into::into).collect();
        let path = PrivatePath { folder: self.folder.into(), parts, is_env_file };
        let mut references = Vec::new();
        if path.is_open() {
            paths_in(node, &mut references);
        }
        self.found.insert(path);
        for reference in references {
            if self.followed.len() < MAX_FOLLOWED
                && self.followed.insert((reference.clone(), is_env_file))
            {
                for value in self.values_of(&reference, node) {
                    self.add_files(&value, is_env_file);
                }
            }
        }
    }

    /// The values that any layer gives to `reference`, which stands in `node`.
    fn values_of(&self, reference: &[String], node: &Node) -> Vec<Node> {
        let Some((name, keys)) = reference.split_first() else { return Vec::new() };
        let written = self.layers.iter().flat_map(|layer| {
            layer
                .entries()
                .iter()
                .chain(layer.get_entries("vars"))
                .chain(layer.get_entries("matrix"))
        });
        let entries = written.chain(self.overrides.file_entries());
        let mut values: Vec<_> =
            entries.filter(|entry| entry.name() == name).map(|entry| &entry.value).collect();
        for key in keys {
            let items = values.iter().flat_map(|value| value.items());
            values = values.iter().copied().chain(items).filter_map(|it| it.child(key)).collect();
        }
        // A mapping may be indexed by another variable, as in `files[stage]`.
        let inner =
            values.iter().flat_map(|value| value.entries()).map(|Entry { value, .. }| value);
        let settings = self.overrides.settings().iter().filter(|setting| setting.path == reference);
        let all = values.iter().copied().chain(inner).chain(settings.map(Setting::value));
        let variable = keys.first().filter(|_| name == "env").and_then(|key| self.run.var(key));
        all.cloned().chain(variable.map(|text| Node::new_text(&node.span, &text))).collect()
    }
}
