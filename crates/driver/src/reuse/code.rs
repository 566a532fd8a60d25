//! Analyses a task's code before the task starts, without running it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use playbook_agent::actions::editable_folders;
use playbook_format::paths::resolve;
use playbook_format::pattern::glob_matches;
use playbook_protocol::{Action, Container, Cpus, Digest, Function, Job, Plugin, ProbeSubject};

use super::commands::Scan;
use super::imports::Language;
use super::{TaskLocation, imports, signs};
use crate::store::{DigestCache, Items};

/// No more words of one text than this are looked up as variables.
const MAX_LIKELY_VARIABLES: usize = 200;

/// The files, interpreters and variables that a task's code is seen to use.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a finding of its own")]
pub struct Code {
    /// The `code` part of the key, without the files.
    items: Items,
    /// The digest of each file that the task executes, by its resolved path.
    pub files: BTreeMap<PathBuf, String>,
    /// The files that the task may create before it executes them.
    pub maybe_made: HashSet<PathBuf>,
    /// Whether the task executes a file that does not exist yet, and that the task may create.
    pub has_missing_files: bool,
    /// The paths at which the code looks for such a file.
    pub missing: Vec<PathBuf>,
    /// The files that the task is seen to write: the targets of redirections, and the compiled
    /// programs that it may build.
    pub written: HashSet<PathBuf>,
    /// The files that the task is seen to append to.
    pub appended: Vec<PathBuf>,
    /// The local modules that a Python function's file names, with their texts. A module's contents
    /// count only if the function turns out to load it.
    pub mentioned: BTreeMap<PathBuf, String>,
    /// The interpreters and variables that the code uses, on the machine where it runs.
    pub subjects: BTreeSet<ProbeSubject>,
    /// The programs other than interpreters that the code starts. Only the shared cache counts them.
    pub(super) commands: BTreeSet<String>,
    /// The text of every script and module that the scan has found.
    scanned: Vec<String>,
    /// Whether the code starts an interpreter other than a shell.
    pub(super) has_interpreters: bool,
    /// The variables that the task's containers inherit from the machine that starts them.
    pub passed_variables: BTreeSet<ProbeSubject>,
    /// Whether the code names `$PLAYBOOK_CONTEXT`, and so may open that file without reading it.
    pub names_context: bool,
    /// Whether the code uses the path of the working directory as a value.
    pub uses_folder_name: bool,
}

impl Code {
    /// Analyses the code of `job`. `values` holds the values of the expressions in its script.
    pub fn of(
        job: &Job,
        values: &[(String, String)],
        location: &TaskLocation,
        digests: &DigestCache,
        step: usize,
    ) -> Self {
        let mut code = Self::default();
        let mut scan = Scan::new(location, &job.process.variables);
        match &job.action {
            Action::Script { text, shell } => {
                code.add("script", &(text, values));
                scan.script(text, shell.as_deref().unwrap_or_default());
            }
            Action::Command(words) => {
                code.add("command", words);
                scan.words(words);
            }
            Action::Python(function) => code.add_python(function, location, &mut scan),
            Action::Runner { plugin, function, text } => {
                code.add_plugin(plugin, location);
                code.add_function(function, location);
                code.items.insert("function's text".into(), text.digest.to_string());
                let roots: Vec<_> = function.roots(&location.base).collect();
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
                code.add_plugin(plugin, location);
                code.items.insert("action".into(), format!("={action}"));
            }
            Action::File(edit) => {
                scan.found.files.extend(
                    edit.copied()
                        .and_then(|from| location.file(location.cwd.as_deref(), from))
                        .filter(|path| path.is_file()),
                );
            }
            _ => {}
        }
        let pythons = scan
            .found
            .interpreters
            .iter()
            .filter(|(_, language)| *language == Language::Python && location.is_on_host());
        let editable: Vec<_> = pythons
            .flat_map(|(name, _)| editable_folders(name, &job.process, &location.run))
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
        code.has_interpreters = !scan.found.interpreters.is_empty();
        code.commands = scan.found.commands;
        code.missing = scan.found.missing;
        code.written = scan.found.written;
        code.appended = scan.found.appended;
        code.written.extend(code.appended.iter().cloned().chain(scan.found.compiled));
        for text in scan.found.texts.iter().chain(code.mentioned.values()) {
            let names = signs::appended_names(text).into_iter();
            let paths = names.filter_map(|name| location.file(location.cwd.as_deref(), name));
            code.appended.extend(paths.map(|path| resolve(&path)));
            code.uses_folder_name |= signs::uses_folder_name(text);
        }
        code.maybe_made = scan.found.maybe_made;
        code.has_missing_files = scan.found.has_missing_files;
        code.names_context = scan.found.texts.iter().any(|text| text.contains("PLAYBOOK_CONTEXT"));
        code.subjects.extend(scan.found.texts.iter().flat_map(|text| variables_in(text, location)));
        code.passed_variables =
            passed_variables(job).into_iter().map(ProbeSubject::Variable).collect();
        code.scanned = scan.found.texts;
        code
    }

    /// The text of every script and module that the task may run.
    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        self.scanned.iter().chain(self.mentioned.values()).map(String::as_str)
    }

    pub fn items(&self, location: &TaskLocation) -> Items {
        let name = |path: &Path| ProbeSubject::File(location.relative(path)).to_string();
        // A new module counts, since an import may have failed to find it before.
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

    fn add_function(&mut self, function: &Function, location: &TaskLocation) {
        let relative = |path: &PathBuf| location.relative(path).display().to_string();
        self.items.insert(
            "function".into(),
            format!("={}@{}", function.name, relative(&function.source)),
        );
        if !function.sys_path.is_empty() {
            self.add("`sys_path`", &function.sys_path.iter().map(relative).collect::<Vec<_>>());
        }
    }

    fn add_python(&mut self, function: &Function, location: &TaskLocation, scan: &mut Scan) {
        self.add_function(function, location);
        scan.found.files.insert(function.source.clone());
        let text = imports::text_of(&function.source);
        let roots = function.roots(&location.base).collect::<Vec<_>>();
        self.mentioned = imports::mentioned(&text, Language::Python, &roots, &location.listings);
        self.mentioned.insert(function.source.clone(), text);
        self.subjects.insert(ProbeSubject::Python);
    }

    fn add_plugin(&mut self, plugin: &Plugin, location: &TaskLocation) {
        self.items.insert("plugin".into(), plugin.compiled.digest.to_string());
        self.add("plugin's `config`", &plugin.config);
        let base = location.relative(&resolve(&plugin.grant.base));
        self.add("plugin's grant", &(base.display().to_string(), plugin.grant.lists()));
        let is_granted = |name: &&str| plugin.grant.env.iter().any(|glob| glob_matches(glob, name));
        self.subjects
            .extend(location.run.variables().names().filter(is_granted).filter_map(variable));
    }
}

/// The inherited variables that `text` may name, in any language.
pub fn variables_in(text: &str, location: &TaskLocation) -> Vec<ProbeSubject> {
    // Another machine's variables are unknown.
    if location.is_remote {
        return likely_variables(text).collect();
    }
    let inherited = location.run.variables();
    let may_be_set = |word: &&str| inherited.get(word).is_some() || *word == Cpus::VARIABLE;
    let named: BTreeSet<_> = words_of(text).filter(may_be_set).collect();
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

/// The subject for a variable. `None` for those that a shell sets, and for playbook's own, except
/// that a step's result may depend on its number of cores.
pub fn variable(name: &str) -> Option<ProbeSubject> {
    let is_own = name.starts_with("PLAYBOOK_") && name != Cpus::VARIABLE
        || ["_", "OLDPWD", "PWD", "SHLVL"].contains(&name);
    (!is_own).then(|| ProbeSubject::Variable(name.into()))
}

/// The variables that the job names without a value, for a container or an image to inherit.
pub fn passed_variables(job: &Job) -> Vec<String> {
    let mut action = matches!(job.action, Action::Deliver(_)).then(|| job.action.clone());
    let deployed = action.iter_mut().flat_map(Action::containers).map(|container| &*container);
    let containers =
        job.route.container().into_iter().flat_map(Container::with_services).chain(deployed);
    let lists = containers
        .map(|container| &container.environment)
        .chain(job.keep.commit.iter().map(|commit| &commit.env));
    lists.flatten().filter(|(_, value)| value.is_none()).map(|(name, _)| name.clone()).collect()
}
