//! Finds every file that a playbook names as a source of secrets or variables. A step that does not
//! run, a profile that is not chosen, a sub-workflow that only such a profile includes and a key
//! that another file overrides all count, since their files hold passwords all the same.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use playbook_format::context::{Overrides, Setting};
use playbook_format::diagnostic::Diagnostics;
use playbook_format::expression::{map_expressions, paths_in};
use playbook_format::paths::{expand_home, resolve};
use playbook_format::yaml::{Entry, Node};
use playbook_format::{expression, pattern, yaml};
use playbook_system::run_context::RunContext;

use super::workflow::playbook_at;

/// Stands for an expression in a path, which cannot hold this character itself.
const GAP: &str = "\0";

/// A longer chain of variables that name each other could overflow the stack.
const MAX_FOLLOWED: usize = 1000;

/// How many sub-workflows that do not run are searched for one playbook.
const MAX_UNUSED: usize = 10_000;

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

/// `files` are a playbook and those that it includes, before any is merged. The sub-workflows of
/// `merged`, which is the playbook that runs, are left to searches of their own.
pub fn find(
    files: &[Node],
    merged: &Node,
    folder: &Path,
    overrides: &Overrides,
    run: &RunContext,
) -> HashSet<PrivatePath> {
    let running = merged.without(&["profiles"]);
    let running = layers_of(std::slice::from_ref(&running));
    let running = running.iter().filter_map(|layer| layer.get("include"));
    let running: HashSet<_> = running.map(|include| include.span.position()).collect();
    let mut search = Search::new(layers_of(files), folder, overrides, run);
    let mut pending = search.sub_workflows(|include| !running.contains(&include.span.position()));
    let mut found = search.paths();

    let no_overrides = Overrides::default();
    let mut seen = HashSet::new();
    while let Some((step, path)) = pending.pop() {
        let Some(folder) = path.parent().map(resolve) else { continue };
        let place = (resolve(step.span.source.name.as_ref()), step.span.line(), step.span.column());
        if seen.len() < MAX_UNUSED && seen.insert((resolve(&path), place)) {
            let files = read_with_includes(path);
            // The step's values and its `env_file` count in the sub-workflow.
            let passed = step.without(&["include"]);
            let layers = [layers_of(&files), vec![&passed]].concat();
            let mut search = Search::new(layers, &folder, &no_overrides, run);
            pending.extend(search.sub_workflows(|_| true));
            found.extend(search.paths());
        }
    }
    found
}

/// Reads a playbook that does not run, with the files that it is merged with. Nothing in those is
/// an error, and their expressions are not evaluated.
fn read_with_includes(path: PathBuf) -> Vec<Node> {
    let mut files = Vec::new();
    let mut seen = HashSet::new();
    let mut pending = vec![path];
    while let Some(path) = pending.pop() {
        let identity = resolve(&path);
        if identity.is_file()
            && seen.insert(identity)
            && let Some(file) = yaml::read_leniently(&Path::new(".").join(path))
        {
            let file = expression::mark(&file, &mut Diagnostics::default());
            let includes = file.get("include").into_iter().flat_map(Node::one_or_many);
            pending
                .extend(includes.flat_map(|include| possible_files(&with_gaps(include), include)));
            files.push(file);
        }
    }
    files
}

/// The files and folders that `text` may name, which stands in the `include` at `node`.
fn possible_files(text: &str, node: &Node) -> Vec<PathBuf> {
    let folder = &node.span.source.folder;
    if !text.contains(GAP) {
        return vec![folder.join(expand_home(text))];
    }
    let has_name = text.contains(char::is_alphanumeric);
    let glob = text.split(GAP).filter(|part| !part.is_empty()).collect::<Vec<_>>().join("*");
    let star = |has_gap: bool| if has_gap { "*" } else { "" };
    let glob = [star(text.starts_with(GAP)), &glob, star(text.ends_with(GAP))].concat();
    let found = has_name.then(|| pattern::Search::matches(&resolve(folder), &glob).ok()).flatten();
    found.into_iter().flatten().map(|path| folder.join(path)).collect()
}

fn layers_of(files: &[Node]) -> Vec<&Node> {
    let mut layers = Vec::new();
    for file in files {
        add_layers(file, &mut layers);
    }
    layers
}

fn add_layers<'a>(layer: &'a Node, layers: &mut Vec<&'a Node>) {
    layers.push(layer);
    let profiles = layer.get_entries("profiles").iter().map(|entry| &entry.value);
    for inner in steps_in(layer).chain(profiles) {
        add_layers(inner, layers);
    }
}

fn steps_in(layer: &Node) -> impl Iterator<Item = &Node> {
    let hooks = layer.get_entries("hooks").iter().flat_map(|entry| entry.value.items());
    ["steps", "finally"].into_iter().flat_map(|key| layer.get_items(key)).chain(hooks)
}

fn with_gaps(node: &Node) -> String {
    let text = node.text().unwrap_or_default();
    if node.is_template() { map_expressions(text, |_| Some(GAP.into())) } else { text.into() }
}

impl<'a> Search<'a> {
    fn new(
        layers: Vec<&'a Node>,
        folder: &'a Path,
        overrides: &'a Overrides,
        run: &'a RunContext,
    ) -> Self {
        Self { folder, layers, overrides, run, found: HashSet::new(), followed: HashSet::new() }
    }

    fn paths(&mut self) -> HashSet<PrivatePath> {
        for layer in self.layers.clone() {
            if let Some(env_files) = layer.get("env_file") {
                self.add_files(env_files, true);
            }
            for secret in layer.get_entries("secrets") {
                if let Some(file) = secret.value.get("file") {
                    self.add_files(file, false);
                }
                if let Some(script) = secret.value.get("run") {
                    for word in PrivatePath::words(&with_gaps(script)) {
                        self.add(word, script, false);
                    }
                }
            }
        }
        std::mem::take(&mut self.found)
    }

    /// Each step whose `include` is `wanted`, with each local playbook that it may name.
    fn sub_workflows(&self, wanted: impl Fn(&Node) -> bool) -> Vec<(Node, PathBuf)> {
        let mut found = Vec::new();
        for step in self.layers.iter().copied().flat_map(steps_in) {
            let include = step.get("include").filter(|include| wanted(include));
            let Some(source) = include.and_then(|include| include.get_or_self("src")) else {
                continue;
            };
            let mut references = Vec::new();
            if source.text().is_some_and(expression::is_whole) {
                paths_in(source, &mut references);
            }
            let values = references.iter().flat_map(|reference| self.values_of(reference, source));
            for text in values.map(|value| with_gaps(&value)).chain([with_gaps(source)]) {
                let paths = possible_files(&text, source);
                found.extend(paths.iter().map(|path| (step.clone(), playbook_at(path))));
            }
        }
        found
    }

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
