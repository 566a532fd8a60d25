//! A task's code as it is before the task starts, and what can be seen in it without running it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use playbook_agent::actions::editable_folders;
use playbook_format::pattern::glob_matches;
use playbook_protocol::{Action, Container, Digest, Function, Job, Plugin, ProbeSubject};

use super::commands::Scan;
use super::imports::Language;
use super::{Place, imports};
use crate::store::{Digests, Items};

/// No more words of one text than this are looked up as variables.
const MAX_LIKELY_VARIABLES: usize = 200;

#[derive(Default)]
pub struct Code {
    /// The `code` part of the key, without the files.
    items: Items,
    /// The digest of each file that it executes, by its resolved path.
    pub files: BTreeMap<PathBuf, String>,
    /// The files that it may make by itself before it executes them.
    pub maybe_made: HashSet<PathBuf>,
    /// Whether it executes a file that is not there yet, and that it may make.
    pub has_gaps: bool,
    /// The local modules that a Python function's file names, with their texts. Only those count
    /// that it turns out to load.
    pub mentioned: BTreeMap<PathBuf, String>,
    /// The interpreters and variables that it is seen to use, where it runs.
    pub subjects: BTreeSet<ProbeSubject>,
    /// The variables that its containers take from the machine that starts them.
    pub passed_variables: BTreeSet<ProbeSubject>,
    /// Whether it names `$PLAYBOOK_CONTEXT`, and so may open that file without reading it.
    pub names_context: bool,
}

impl Code {
    /// `values` are those of the expressions in its script.
    pub fn of(
        job: &Job,
        values: &[(String, String)],
        place: &Place,
        digests: &Digests,
        step: usize,
    ) -> Self {
        let (mut code, mut scan) = (Self::default(), Scan::new(place, &job.environment.variables));
        match &job.action {
            Action::Script { text, shell } => {
                code.add("script", &(text, values));
                scan.script(text, shell.as_deref().unwrap_or_default());
            }
            Action::Command(words) => {
                code.add("command", words);
                scan.words(words);
            }
            Action::Python(function) => code.add_python(function, place, &mut scan),
            Action::Runner { plugin, function, text } => {
                code.add_plugin(plugin, place);
                code.add_function(function, place);
                code.items.insert("function's text".into(), text.digest.to_string());
                let roots: Vec<_> = function.roots(&place.base).collect();
                scan.file(&function.source, None, &roots);
                let named = plugin
                    .grant
                    .exec
                    .iter()
                    .filter_map(|name| Some((name.clone(), Language::of_program(name)?)));
                scan.found
                    .interpreters
                    .extend(named.filter(|(_, language)| *language != Language::Shell));
            }
            Action::Plugin { plugin, action } => {
                code.add_plugin(plugin, place);
                code.items.insert("action".into(), format!("={action}"));
            }
            Action::File(edit) => {
                scan.found.files.extend(
                    edit.copied()
                        .and_then(|from| place.file(place.cwd.as_deref(), from))
                        .filter(|path| path.is_file()),
                );
            }
            _ => {}
        }
        let pythons = scan
            .found
            .interpreters
            .iter()
            .filter(|(_, language)| *language == Language::Python && place.is_here());
        let editable: Vec<_> = pythons
            .flat_map(|(name, _)| editable_folders(name, &job.environment, &place.run))
            .collect();
        scan.import_from(&editable);
        code.subjects.extend(scan.found.programs());
        for path in scan.found.files {
            let is_executable = path.metadata().is_ok_and(|file| file.mode() & 0o100 != 0);
            let digest = digests
                .of_code(&path, step)
                .map_or_else(|error| error.kind().to_string(), |digest| digest.to_string());
            code.files.insert(path, digest + if is_executable { " x" } else { "" });
        }
        code.maybe_made = scan.found.maybe_made;
        code.has_gaps = scan.found.has_gaps;
        code.names_context = scan.found.texts.iter().any(|text| text.contains("PLAYBOOK_CONTEXT"));
        code.subjects.extend(scan.found.texts.iter().flat_map(|text| variables_in(text, place)));
        code.passed_variables = passed_variables(job);
        code
    }

    pub fn items(&self, place: &Place) -> Items {
        let name = |path: &Path| ProbeSubject::File(place.relative(path)).to_string();
        // A module that appears may be one that an import has so far failed to find.
        let mentioned = self.mentioned.keys().map(|path| (name(path), "present".into()));
        let files = self.files.iter().map(|(path, digest)| (name(path), digest.clone()));
        self.items.clone().into_iter().chain(mentioned).chain(files).collect()
    }

    fn add(&mut self, name: &str, value: &impl serde::Serialize) {
        self.items.insert(
            name.into(),
            Digest::of(&serde_json::to_vec(value).unwrap_or_default()).to_string(),
        );
    }

    fn add_function(&mut self, function: &Function, place: &Place) {
        let relative = |path: &PathBuf| place.relative(path).display().to_string();
        self.items.insert(
            "function".into(),
            format!("={}@{}", function.name, relative(&function.source)),
        );
        if !function.sys_path.is_empty() {
            self.add("`sys_path`", &function.sys_path.iter().map(relative).collect::<Vec<_>>());
        }
    }

    fn add_python(&mut self, function: &Function, place: &Place, scan: &mut Scan) {
        self.add_function(function, place);
        scan.found.files.insert(function.source.clone());
        let (text, roots) =
            (imports::text_of(&function.source), function.roots(&place.base).collect::<Vec<_>>());
        self.mentioned = imports::mentioned(&text, Language::Python, &roots, &place.listings);
        self.mentioned.insert(function.source.clone(), text);
        self.subjects.insert(ProbeSubject::Python);
    }

    fn add_plugin(&mut self, plugin: &Plugin, place: &Place) {
        self.items.insert("plugin".into(), plugin.compiled.digest.to_string());
        self.add("plugin's `config`", &plugin.config);
        let base = place.relative(&playbook_format::paths::resolve(&plugin.grant.base));
        self.add("plugin's grant", &(base.display().to_string(), plugin.grant.lists()));
        let is_granted = |name: &&str| plugin.grant.env.iter().any(|glob| glob_matches(glob, name));
        self.subjects.extend(place.run.variables().names().filter(is_granted).filter_map(variable));
    }
}

/// The inherited variables that `text` may name, in any language.
pub fn variables_in(text: &str, place: &Place) -> Vec<ProbeSubject> {
    // Another machine's variables are unknown.
    if place.is_remote {
        return likely_variables(text).collect();
    }
    let inherited = place.run.variables();
    let named: BTreeSet<_> = words_of(text).filter(|word| inherited.get(word).is_some()).collect();
    named.into_iter().filter_map(variable).collect()
}

/// Each word of `text` that is in capitals, whether or not there is such a variable now.
pub fn likely_variables(text: &str) -> impl Iterator<Item = ProbeSubject> {
    let looks_like_one = |word: &&str| {
        word.starts_with(|c: char| c.is_ascii_uppercase()) && !word.contains(char::is_lowercase)
    };
    let named: BTreeSet<_> = words_of(text).filter(looks_like_one).collect();
    named.into_iter().take(MAX_LIKELY_VARIABLES).filter_map(variable)
}

fn words_of(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
}

/// `None` for one of playbook's own, and for those that a shell sets by itself.
pub fn variable(name: &str) -> Option<ProbeSubject> {
    let is_own = name.starts_with("PLAYBOOK_") || ["_", "OLDPWD", "PWD", "SHLVL"].contains(&name);
    (!is_own).then(|| ProbeSubject::Variable(name.into()))
}

fn passed_variables(job: &Job) -> BTreeSet<ProbeSubject> {
    let mut action = matches!(job.action, Action::Deliver(_)).then(|| job.action.clone());
    let deployed = action.iter_mut().flat_map(Action::containers).map(|container| &*container);
    let containers =
        job.route.container().into_iter().flat_map(Container::with_services).chain(deployed);
    let lists = containers
        .map(|container| &container.environment)
        .chain(job.keep.commit.iter().map(|commit| &commit.env));
    lists
        .flatten()
        .filter(|(_, value)| value.is_none())
        .map(|(name, _)| ProbeSubject::Variable(name.clone()))
        .collect()
}
