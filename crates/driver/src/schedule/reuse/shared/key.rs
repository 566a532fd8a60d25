//! The keys of the shared cache. A lookup key is known before the task runs. The shapes under it name
//! what else a task with that key has used, and the values of those names here give an entry's key.
//! So the cache holds no value of a key, nor a digest of any single one.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use playbook_cache::RawPath;
use playbook_protocol::{Action, Digest, Failure, Job, ProbeSubject};
use serde::{Deserialize, Serialize};

use super::SharedTask;
use super::modes::layout_of;
use super::scope::Scope;
use crate::reuse::ProbeSubjects;
use crate::schedule::reuse::inputs::Inputs;
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::{Declared, Items, KEY_VERSION, Observed, Success, digest_of_json};

/// The names of what a task was seen to depend on.
#[derive(Serialize, Deserialize)]
pub struct Shape {
    /// The context keys that the task has read, or `None` for the whole context.
    pub context: Option<Vec<String>>,
    /// The `ProbeSubject`s on the host.
    pub local: BTreeSet<String>,
    /// The `ProbeSubject`s on the task's remote machine.
    pub remote: BTreeSet<String>,
    /// The files of `generates` that stood before the task, and that it may have read.
    pub read: Vec<RawPath>,
    /// The files of `generates` that stood before the task, and that it has left as they were. The
    /// entry lacks them, since they may be someone else's.
    pub kept: Vec<RawPath>,
    /// Whether the outputs or the result hold the path of the working directory, or the code uses it.
    pub is_bound_to_folder: bool,
    /// Whether the modes of the outputs come from the umask alone, so that each user gets their own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follows_umask: bool,
}

/// The values of a shape's names.
pub struct Findings {
    pub context: Items,
    pub local: Items,
    pub remote: Items,
    pub images: String,
}

/// The digest of the part of a task's key that is known beforehand, with the task's item.
pub fn declared(inputs: &Inputs) -> Digest {
    digest_of_json(&(KEY_VERSION, portable(&inputs.declared, inputs), &inputs.identity.item))
}

fn portable(declared: &Declared, inputs: &Inputs) -> Declared {
    Declared { upstream: inputs.upstream.portable_items().into(), ..declared.clone() }
}

impl Shape {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// The key of an entry. `standing` describes the files of `read` and then of `kept`.
    pub fn key(&self, lookup: Digest, found: &Findings, standing: &[&str], top: &Path) -> Digest {
        let local = comparable(&found.local, &self.local);
        let remote = comparable(&found.remote, &self.remote);
        let folder = self.is_bound_to_folder.then(|| RawPath(top.into()));
        let values = (&found.context, local, remote, &found.images, standing, folder);
        digest_of_json(&(lookup.to_string(), self, values))
    }
}

impl Findings {
    pub fn into_observed(self, shape: &Shape) -> Observed {
        Observed {
            context: self.context.into(),
            has_whole_context: shape.context.is_none(),
            local: self.local.into(),
            remote: self.remote.into(),
            images: self.images,
        }
    }
}

/// The names of the subjects of `recorded`, with one that means the same on any machine in the place
/// of each interpreter and package. A function's packages keep their paths too, for `settle`.
pub fn portable_names(recorded: &Items, job: &Job) -> BTreeSet<String> {
    let installed = |name: &str, python: &str| ProbeSubject::Installed {
        name: name.into(),
        python: python.into(),
    };
    let mut subjects = Vec::new();
    for subject in recorded.keys().filter_map(|name| ProbeSubject::parse(name)) {
        match &subject {
            ProbeSubject::Python => subjects.push(ProbeSubject::Build(String::new())),
            ProbeSubject::Program(name) => subjects.push(ProbeSubject::Build(name.clone())),
            ProbeSubject::Packages(python) => subjects.push(installed("", python)),
            ProbeSubject::Package(path) if matches!(job.action, Action::Python(_)) => {
                subjects.extend([installed(&package_name(path), ""), subject.clone()]);
            }
            ProbeSubject::Package(_) => {}
            _ => subjects.push(subject),
        }
    }
    subjects.iter().map(ToString::to_string).collect()
}

/// Drops the path of each package that the interpreter has in a folder of its own, by `found`.
pub fn settle(names: &mut BTreeSet<String>, found: &Items) {
    let version = |name: &str| found.get(name).and_then(|value| value.split(' ').next());
    names.retain(|text| {
        let Some(ProbeSubject::Package(path)) = ProbeSubject::parse(text) else { return true };
        let installed =
            ProbeSubject::Installed { name: package_name(&path), python: String::new() };
        version(text) != version(&installed.to_string())
    });
}

fn package_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

/// The findings that do not depend on where an interpreter is, and those that `names` insists on.
fn comparable<'a>(found: &'a Items, names: &BTreeSet<String>) -> Vec<(&'a String, &'a String)> {
    use ProbeSubject::{Package, Packages, Program, Python};
    let is_local = |name: &str| {
        matches!(ProbeSubject::parse(name), Some(Python | Program(_) | Packages(_) | Package(_)))
    };
    found.iter().filter(|(name, _)| !is_local(name) || names.contains(*name)).collect()
}

fn subjects_of(names: &BTreeSet<String>) -> impl Iterator<Item = ProbeSubject> {
    names.iter().filter_map(|name| ProbeSubject::parse(name))
}

impl Scheduler<'_> {
    /// The key under which the task's shapes are.
    pub(super) async fn lookup_key(
        &self,
        shared: &SharedTask,
        inputs: &Inputs,
        [outputs, sources]: [&Arc<Scope>; 2],
    ) -> Result<Digest, Failure> {
        // `~/model` is another file for each user.
        let absolute = outputs.included.iter().filter(|rule| rule.is_absolute());
        let mut places: Vec<_> = absolute.map(|rule| RawPath(rule.fixed.clone())).collect();
        let (outputs, sources) = (Arc::clone(outputs), Arc::clone(sources));
        places.extend(self.blocking(move || layout_of(&sources, &outputs)).await?);
        Ok(digest_of_json(&(declared(inputs).to_string(), shared.twin, places)))
    }

    /// Looks up the names of `shape` as they are now, with those that the task's code is seen to use.
    pub(super) async fn find_values(
        &self,
        shape: &Shape,
        images: String,
        inputs: &Inputs,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<Findings, Failure> {
        let mut subjects = ProbeSubjects::of_code(&inputs.code, &inputs.location);
        subjects.local.extend(subjects_of(&shape.local));
        subjects.remote.extend(subjects_of(&shape.remote));
        let remote = if inputs.location.is_remote {
            self.probe_remote(&subjects.remote, job, info).await?
        } else {
            Items::new()
        };
        let context = match &shape.context {
            Some(keys) => self.values.of_keys(&inputs.context, keys.iter()),
            None => self.values.of_whole(&inputs.context),
        };
        let local = self.probe_host(&subjects.local, job, info.step);
        Ok(Findings { context, local, remote, images })
    }

    /// The fingerprint of `success` for the keys of the shared cache, if it differs from the usual one.
    /// That of a task without outputs holds its key, and so the paths of its interpreter.
    pub(in crate::schedule::reuse) fn portable_fingerprint(
        &self,
        success: &Success,
        inputs: &Inputs,
        job: &Job,
    ) -> Option<Digest> {
        self.cache().filter(|_| success.outputs.is_none())?;
        let observed = &success.key.observed;
        let recorded = self.items_of(&observed.local)?;
        let mut names = portable_names(&recorded, job);
        let subjects: Vec<_> = subjects_of(&names).collect();
        let mut found = self.probe_host(&subjects, job, inputs.identity.number);
        settle(&mut names, &found);
        // A file may have changed since the task read it.
        found.extend(recorded.iter().map(|(name, value)| (name.clone(), value.clone())));
        let used = (&observed.context, comparable(&found, &names), &observed.remote);
        let made = (&success.result, &success.written);
        Some(digest_of_json(&(
            portable(&success.key.declared, inputs),
            used,
            &observed.images,
            made,
        )))
    }
}
