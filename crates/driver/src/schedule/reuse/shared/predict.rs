//! Tells a dry run what would be restored, and lets later steps see those files as if they were there.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use playbook_cache::Kind;
use playbook_format::paths::resolve;
use playbook_protocol::Job;

use super::lookup::{Candidate, Hit};
use super::scope::Scope;
use crate::reuse::{Files, Patterns, name_of};
use crate::schedule::reuse::inputs::Inputs;
use crate::schedule::reuse::lineage::Fingerprint;
use crate::schedule::reuse::remote::needs_a_program_to_check;
use crate::schedule::task::{Ending, Task};
use crate::schedule::{Restored, Scheduler};
use crate::store::{Items, StoredOutputs, StoredResult};

impl Scheduler<'_> {
    /// Returns the task's ending if the task would be restored.
    pub(in crate::schedule::reuse) async fn predict_restore(
        &self,
        candidate: Candidate<'_>,
    ) -> Option<Ending> {
        let cache = self.cache()?;
        let hit = match self.find_entry(cache, candidate).await {
            Ok(hit) => hit?,
            Err(miss) => return self.report_miss(cache, miss, candidate.info),
        };
        let outputs = self.plan_files(&hit, candidate);
        let result = StoredResult::of(&hit.result, &candidate.info.span);
        let digest = outputs.map(|outputs| outputs.fingerprint(&result));
        candidate.task.fingerprint.set(Some(Fingerprint { digest, ..Fingerprint::default() }));
        candidate.task.restored.set(Some(Restored::of(cache, &hit.entry).into()));
        Some(Ending::Returned(hit.result, Some("the cache has it")))
    }

    /// Why only the run can tell whether the cache has the task, if that is so.
    pub(in crate::schedule::reuse) fn why_restore_is_open(
        &self,
        task: &Task,
        inputs: &Inputs,
        job: &Job,
    ) -> Option<String> {
        if let Some(glob) = inputs.sources.unmatched.first() {
            let is_awaited = task.branch.upstream_of(task.step, false, self.plan).unknown.is_some();
            return is_awaited
                .then(|| format!("an earlier step may make `{glob}` of its `sources`"));
        }
        let planned = self.sharing.planned.borrow();
        let mut code = inputs.code.files.keys().chain(&inputs.code.missing);
        if needs_a_program_to_check(job) {
            return Some("whether the cache has it is checked only in the run".into());
        }
        let is_planned = code.any(|path| planned.contains_key(&resolve(path)));
        is_planned.then(|| "it executes a file that an earlier step would restore".into())
    }

    /// Notes the files that `hit` would change, and returns the outputs that the task would then
    /// have. `None` if that depends on more than the entry.
    fn plan_files(&self, hit: &Hit, candidate: Candidate<'_>) -> Option<StoredOutputs> {
        let Candidate { inputs, job, writer, .. } = candidate;
        let Hit { entry, changes, .. } = hit;
        let scope = &writer.scope;
        let mut planned = self.sharing.planned.borrow_mut();
        planned.extend(changes.removed.iter().map(|path| (path.clone(), None)));
        let mut generated = Items::new();
        for path in changes.written.keys() {
            if let Some(described) = changes.describe(entry, path) {
                generated.insert(name_of(&scope.portable(path)), described.clone());
                planned.insert(path.clone(), Some(described));
            }
        }
        let mut artifacts = Items::new();
        let folder = Path::new(job.keep.artifacts.as_ref().map_or("", |own| &own.folder));
        for output in &entry.artifacts {
            if let Some(described) = super::install::describe(&output.kind) {
                let path = folder.join(&output.path.0);
                let name = name_of(path.strip_prefix(&scope.top).unwrap_or(&path));
                artifacts.insert(name, described.clone());
                planned.insert(path, Some(described));
            }
        }
        let mut all = entry.generated.iter().chain(&entry.artifacts);
        let has_links = all.any(|output| matches!(output.kind, Kind::Link { .. }));
        let has_extras =
            inputs.generated.paths.iter().any(|name| !planned.contains_key(&scope.locate(name)));
        let (generated, artifacts) = (generated.into(), artifacts.into());
        let outputs = StoredOutputs { generated, artifacts, images: String::new() };
        (!has_links && !has_extras).then_some(outputs)
    }

    /// In a dry run, changes the `sources` that `patterns` have found, and their descriptions, to
    /// what earlier steps would restore.
    pub(in crate::schedule::reuse) fn foresee_sources(
        &self,
        [patterns, generates]: [&Patterns; 2],
        sources: &mut Files,
        described: &mut Items,
    ) {
        let planned = self.sharing.planned.borrow();
        let (scope, outputs) = (Scope::of(patterns), Scope::of(generates));
        let mut matched = BTreeSet::<&PathBuf>::new();
        for rule in &scope.included {
            let below = planned.range(rule.fixed.clone()..);
            let below = below.take_while(|(path, _)| path.starts_with(&rule.fixed));
            for (path, value) in below.filter(|(path, _)| rule.matches(path) && scope.covers(path))
            {
                if value.is_some() {
                    sources.unmatched.retain(|glob| *glob != rule.glob);
                }
                matched.insert(path);
            }
        }
        for path in matched.into_iter().filter(|path| !outputs.covers(path)) {
            let name = scope.portable(path);
            if let Some(value) = &planned[path] {
                described.insert(name_of(&name), value.clone());
                sources.paths.insert(name);
            } else {
                described.remove(&name_of(&name));
                sources.paths.remove(&name);
            }
        }
    }

    pub(in crate::schedule::reuse) fn has_planned_restores(&self) -> bool {
        !self.sharing.planned.borrow().is_empty()
    }
}
