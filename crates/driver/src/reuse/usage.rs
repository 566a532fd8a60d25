//! Collects the files, programs, packages and variables to probe for a task's key.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use playbook_protocol::{Action, Cpus, Job, ProbeSubject, Usage};

use super::TaskLocation;
use super::code::{Code, likely_variables, variable, variables_in};
use super::commands::Scan;
use super::imports::text_of;
use crate::store::Items;

/// Packages that read a dict without calling its methods, which hides the keys that they use.
const OPAQUE_READERS: [&str; 7] =
    ["cbor2", "msgpack", "msgspec", "orjson", "pydantic_core", "python_rapidjson", "ujson"];
const OPAQUE_CALLS: [&str; 8] = [
    "dict.__",
    "dict.copy(",
    "dict.get(",
    "dict.items(",
    "dict.values(",
    "eval(",
    "exec(",
    "marshal.",
];

/// Code with one of these words may do without a package that is missing, and use it once it is
/// there.
const OPTIONAL_IMPORTS: [&str; 3] =
    ["except ImportError", "except ModuleNotFoundError", "find_spec("];

/// What to probe on the host, and on the step's remote machine.
#[derive(Default)]
pub struct ProbeSubjects {
    pub local: BTreeSet<ProbeSubject>,
    pub remote: BTreeSet<ProbeSubject>,
    /// The digest that each module had when it was loaded, by the name of its subject.
    pub loaded: BTreeMap<String, String>,
    /// Whether the code may have read its context in a way that cannot be followed.
    pub has_untracked_reads: bool,
}

impl ProbeSubjects {
    /// The subjects that are known before the task starts.
    pub fn of_code(code: &Code, location: &TaskLocation) -> Self {
        let mut subjects = Self::default();
        subjects.of_machine(location).extend(code.passed_variables.iter().cloned());
        subjects.add_unless_in_container(location, code.subjects.iter().cloned());
        if location.is_remote {
            subjects.remote.insert(ProbeSubject::Platform);
        }
        subjects
    }

    /// Adds the subjects of an earlier success.
    pub fn add_recorded(&mut self, local: &Items, remote: &Items) {
        self.local.extend(local.keys().filter_map(|name| ProbeSubject::parse(name)));
        self.remote.extend(remote.keys().filter_map(|name| ProbeSubject::parse(name)));
    }

    /// Adds what a Python function has used. Without a `usage`, all that its code names counts.
    pub fn observe(
        &mut self,
        job: &Job,
        code: &Code,
        usage: Option<&Usage>,
        location: &TaskLocation,
    ) {
        let Action::Python(function) = &job.action else { return };
        if usage.is_none_or(|usage| usage.has_children) {
            self.local.extend(
                code.mentioned.keys().map(|path| ProbeSubject::File(location.relative(path))),
            );
            self.add_unless_in_container(
                location,
                code.mentioned.values().flat_map(|text| variables_in(text, location)),
            );
        }
        let Some(usage) = usage else { return };
        match &usage.variables {
            Some(names) => {
                self.add_unless_in_container(
                    location,
                    names.iter().filter_map(|name| variable(name)),
                );
            }
            None => self.add_unless_in_container(location, [ProbeSubject::Variables]),
        }
        let roots: Vec<_> = function.roots(&location.base).collect();
        let mut scan = Scan::new(location, &job.process.variables);
        for command in &usage.commands {
            scan.script(command, &[]);
        }
        let mut may_miss_a_package = false;
        // All that is in an environment which playbook has made is in the key already.
        let activation = job.process.activation.as_ref();
        let is_made = |path: &Path| activation.is_some_and(|it| path.starts_with(&it.prefix));
        for module in usage.modules.iter().filter(|module| !is_made(&module.path)) {
            let in_root =
                module.within.as_ref().and_then(|(root, path)| Some(roots.get(*root)?.join(path)));
            let host_path = in_root.filter(|path| path.exists());
            let text = host_path
                .as_ref()
                .map(|path| code.mentioned.get(path).cloned().unwrap_or_else(|| text_of(path)));
            if let Some(text) = text {
                self.has_untracked_reads |= has_opaque_call(&text);
                may_miss_a_package |= OPTIONAL_IMPORTS.iter().any(|word| text.contains(word));
                // The programs that a child process starts cannot be observed, so the code is
                // scanned for them.
                if usage.has_children {
                    scan.launched(&text, host_path.as_deref().and_then(Path::parent));
                }
            }
            let subject = self.add_path(host_path, &module.path, ProbeSubject::File, location);
            if let Some((subject, digest)) = subject.zip(module.digest) {
                self.loaded.insert(subject.to_string(), digest.to_string());
            }
        }
        if may_miss_a_package {
            self.add_unless_in_container(location, [ProbeSubject::Packages(String::new())]);
        }
        self.add_unless_in_container(location, scan.found.programs());
        // The texts are not scanned again when the key is checked, so the key must also list
        // the variables that are unset.
        self.add_unless_in_container(
            location,
            scan.found.texts.iter().flat_map(|text| likely_variables(text)),
        );
        self.local.extend(
            scan.found.files.iter().map(|path| ProbeSubject::File(location.relative(path))),
        );
        self.add_unless_in_container(
            location,
            scan.found.texts.iter().flat_map(|text| variables_in(text, location)),
        );
        for package in &usage.packages {
            self.has_untracked_reads |= OPAQUE_READERS.iter().any(|name| package.ends_with(name));
            if !is_made(package) {
                self.add_path(None, package, ProbeSubject::Package, location);
            }
        }
    }

    /// Adds the file or package that the step sees at `step_path`. `host_path` is its path on the
    /// host, if already known.
    fn add_path(
        &mut self,
        host_path: Option<PathBuf>,
        step_path: &Path,
        kind: fn(PathBuf) -> ProbeSubject,
        location: &TaskLocation,
    ) -> Option<ProbeSubject> {
        let is_mounted = location.is_in_container() && !location.is_remote;
        let host_path = host_path
            .or_else(|| location.is_on_host().then(|| step_path.to_owned()))
            .or_else(|| location.mounted(step_path).filter(|_| is_mounted));
        // A path that is not mounted belongs to the image, whose id is in the key.
        let (subject, list) = match host_path {
            Some(path) => (kind(location.relative(&path)), &mut self.local),
            None if location.is_in_container() => return None,
            None => (kind(step_path.to_owned()), &mut self.remote),
        };
        list.insert(subject.clone());
        Some(subject)
    }

    /// Adds `subjects` unless the step is in a container, whose programs and variables come from
    /// its image and settings. The one exception is the number of cores, which is no setting.
    fn add_unless_in_container(
        &mut self,
        location: &TaskLocation,
        subjects: impl IntoIterator<Item = ProbeSubject>,
    ) {
        if location.is_in_container() {
            let cpus = ProbeSubject::Variable(Cpus::VARIABLE.into());
            self.local.extend(subjects.into_iter().find(|subject| *subject == cpus));
        } else {
            self.of_machine(location).extend(subjects);
        }
    }

    fn of_machine(&mut self, location: &TaskLocation) -> &mut BTreeSet<ProbeSubject> {
        if location.is_remote { &mut self.remote } else { &mut self.local }
    }
}

/// Whether `text` has one of `OPAQUE_CALLS`. A method of the same name, as in `model.eval()`, does
/// not count.
fn has_opaque_call(text: &str) -> bool {
    let stands_alone = |at: usize| {
        !text[..at].ends_with(|c: char| c.is_alphanumeric() || "_.".contains(c))
            && !text[..at].ends_with("def ")
    };
    OPAQUE_CALLS.iter().any(|call| text.match_indices(call).any(|(at, _)| stands_alone(at)))
}
