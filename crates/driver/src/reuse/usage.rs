//! What must be looked up to tell whether a task would find its surroundings as it did.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use playbook_protocol::{Action, Job, ProbeSubject, Usage};

use super::Place;
use super::code::{Code, likely_variables, variable, variables_in};
use super::commands::Scan;
use super::imports::text_of;
use crate::store::Items;

/// These read a dict without calling its methods, so we cannot see which keys they take.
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

/// Code with one of these words may do without a package that is missing, and use it once it is there.
const OPTIONAL_IMPORTS: [&str; 3] =
    ["except ImportError", "except ModuleNotFoundError", "find_spec("];

/// The subjects on this machine, and those on the step's `remote` one.
#[derive(Default)]
pub struct Subjects {
    pub local: BTreeSet<ProbeSubject>,
    pub remote: BTreeSet<ProbeSubject>,
    /// The digests that modules had as they were loaded, by their subjects' texts.
    pub loaded: BTreeMap<String, String>,
    /// Whether the code may have read its context in a way that cannot be followed.
    pub reads_unseen: bool,
}

impl Subjects {
    /// Those that are known before the task starts.
    pub fn of_code(code: &Code, place: &Place) -> Self {
        let mut subjects = Self::default();
        subjects.on_host(place).extend(code.passed_variables.iter().cloned());
        subjects.where_it_runs(place, code.subjects.iter().cloned());
        subjects.remote.extend(place.is_remote.then_some(ProbeSubject::Platform));
        subjects
    }

    /// Adds the subjects of an earlier success.
    pub fn recall(&mut self, local: &Items, remote: &Items) {
        self.local.extend(local.keys().filter_map(|name| ProbeSubject::parse(name)));
        self.remote.extend(remote.keys().filter_map(|name| ProbeSubject::parse(name)));
    }

    /// Adds what a Python function has used. Without a `usage`, all that its code names counts.
    pub fn observe(&mut self, job: &Job, code: &Code, usage: Option<&Usage>, place: &Place) {
        let Action::Python(function) = &job.action else { return };
        if usage.is_none_or(|usage| usage.has_children) {
            self.local
                .extend(code.mentioned.keys().map(|path| ProbeSubject::File(place.relative(path))));
            self.where_it_runs(
                place,
                code.mentioned.values().flat_map(|text| variables_in(text, place)),
            );
        }
        let Some(usage) = usage else { return };
        match &usage.variables {
            Some(names) => {
                self.where_it_runs(place, names.iter().filter_map(|name| variable(name)));
            }
            None => self.where_it_runs(place, [ProbeSubject::Variables]),
        }
        let roots: Vec<_> = function.roots(&place.base).collect();
        let mut scan = Scan::new(place, &job.environment.variables);
        for command in &usage.commands {
            scan.script(command, &[]);
        }
        let mut may_miss_a_package = false;
        for module in &usage.modules {
            let in_root =
                module.within.as_ref().and_then(|(root, path)| Some(roots.get(*root)?.join(path)));
            let here = in_root.filter(|path| path.exists());
            let text = here
                .as_ref()
                .map(|path| code.mentioned.get(path).cloned().unwrap_or_else(|| text_of(path)));
            if let Some(text) = text {
                self.reads_unseen |= has_opaque_call(&text);
                may_miss_a_package |= OPTIONAL_IMPORTS.iter().any(|word| text.contains(word));
                // What a child process starts cannot be seen.
                if usage.has_children {
                    scan.launched(&text, here.as_deref().and_then(Path::parent));
                }
            }
            let subject = self.add_path(here, &module.path, ProbeSubject::File, place);
            self.loaded.extend(
                subject
                    .zip(module.digest)
                    .map(|(subject, digest)| (subject.to_string(), digest.to_string())),
            );
        }
        self.where_it_runs(
            place,
            may_miss_a_package.then(|| ProbeSubject::Packages(String::new())),
        );
        self.where_it_runs(place, scan.found.programs());
        // These texts are not scanned again when the key is checked, so an unset variable must be in it.
        self.where_it_runs(place, scan.found.texts.iter().flat_map(|text| likely_variables(text)));
        self.local
            .extend(scan.found.files.iter().map(|path| ProbeSubject::File(place.relative(path))));
        self.where_it_runs(
            place,
            scan.found.texts.iter().flat_map(|text| variables_in(text, place)),
        );
        for package in &usage.packages {
            self.reads_unseen |= OPAQUE_READERS.iter().any(|name| package.ends_with(name));
            self.add_path(None, package, ProbeSubject::Package, place);
        }
    }

    /// Adds what the step has at `there`, which is `here` on this machine if that is given.
    fn add_path(
        &mut self,
        here: Option<PathBuf>,
        there: &Path,
        kind: fn(PathBuf) -> ProbeSubject,
        place: &Place,
    ) -> Option<ProbeSubject> {
        let is_mounted = place.is_in_container() && !place.is_remote;
        let here = here
            .or_else(|| place.is_here().then(|| there.to_owned()))
            .or_else(|| place.mounted(there).filter(|_| is_mounted));
        // What is in neither place is part of the image, which has its own id.
        let (subject, list) = match here {
            Some(path) => (kind(place.relative(&path)), &mut self.local),
            None if place.is_in_container() => return None,
            None => (kind(there.to_owned()), &mut self.remote),
        };
        list.insert(subject.clone());
        Some(subject)
    }

    /// A container's programs and variables come from its image and its settings.
    fn where_it_runs(&mut self, place: &Place, subjects: impl IntoIterator<Item = ProbeSubject>) {
        if !place.is_in_container() {
            self.on_host(place).extend(subjects);
        }
    }

    fn on_host(&mut self, place: &Place) -> &mut BTreeSet<ProbeSubject> {
        if place.is_remote { &mut self.remote } else { &mut self.local }
    }
}

/// A method of the same name, as in `model.eval()`, is none of these calls.
fn has_opaque_call(text: &str) -> bool {
    let stands_alone = |at: usize| {
        !text[..at].ends_with(|c: char| c.is_alphanumeric() || "_.".contains(c))
            && !text[..at].ends_with("def ")
    };
    OPAQUE_CALLS.iter().any(|call| text.match_indices(call).any(|(at, _)| stands_alone(at)))
}
