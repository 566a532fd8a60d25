//! The folder of a step, from which its relative paths start.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_net::engine_address::relative_certificates;
use playbook_protocol::{Action, Artifacts, Delivery};

use super::{Operation, Plan, ResolvedTask, Step};

impl Step {
    /// The folder that the step treats as the working directory, as a path from the real one. It
    /// is empty except in a sub-workflow.
    pub fn folder(&self) -> &Path {
        &self.loaded.folder
    }

    /// Fails if `task` has a relative path that cannot start from the step's folder. All steps
    /// share the connection to an engine, which is made from the working directory.
    pub(super) fn check_paths(&self, task: &ResolvedTask) -> Result<(), Diagnostic> {
        if self.folder().as_os_str().is_empty() {
            return Ok(());
        }
        let delivery = match &task.operation {
            Some(Operation::Job(action)) => Action::delivery(action),
            _ => None,
        };
        let own = task.options.container().map(|container| container.host.as_deref());
        let mut hosts = delivery.into_iter().flat_map(Delivery::hosts).chain(own).flatten();
        let Some(path) = hosts.find_map(relative_certificates) else { return Ok(()) };
        let message = format!("in a sub-workflow, an engine's `certs={path}` cannot be relative");
        Err(Diagnostic::error(self.span(), message).label("start the path with `/` or `~`"))
    }
}

impl Plan {
    /// The folders named `artifacts` that steps deliver into, which are playbook's own.
    pub fn artifact_folders(&self) -> Vec<PathBuf> {
        let with_artifacts = self.steps.iter().filter(|step| has_artifacts(step));
        let mut folders: Vec<_> =
            with_artifacts.map(|step| step.folder().join(Artifacts::FOLDER)).collect();
        folders.sort();
        folders.dedup();
        folders
    }

    /// Names each step's folder of artifacts by the id or number that the step has in its own
    /// playbook. Where two sub-workflows would then share a folder, the whole run's names are used.
    pub(super) fn name_artifact_folders(&mut self, problems: &mut Diagnostics) {
        let mut users: HashMap<_, Vec<usize>> = HashMap::new();
        let mut numbers: HashMap<_, usize> = HashMap::new();
        let mut own_numbers = Vec::with_capacity(self.steps.len());
        for step in &self.steps {
            let number = numbers.entry(step.within()).or_default();
            *number += 1;
            own_numbers.push(*number);
            if has_artifacts(step) {
                let name = self.own_name(step, &own_numbers);
                users.entry((step.folder().to_owned(), name)).or_default().push(step.index());
            }
        }
        for ((_, name), steps) in users {
            for index in &steps {
                let step = &self.steps[*index];
                let is_renamed = steps.len() > 1 && step.within().is_some();
                if is_renamed {
                    problems.ok(self.check_renaming(step, &name));
                }
                self.steps[*index].artifacts_name = match step.id() {
                    _ if !is_renamed => name.clone(),
                    Some(id) => id.into(),
                    None => format!("{}.{name}", step.within().unwrap_or_default() + 1),
                };
            }
        }
    }

    /// The full id or else the number that `step` would have if its playbook ran alone. `numbers`
    /// has each step's number in its own playbook.
    fn own_name(&self, step: &Step, numbers: &[usize]) -> String {
        let name =
            |at: &Step| at.own_id().map_or_else(|| numbers[at.index()].to_string(), Into::into);
        let mut names = vec![name(step)];
        let mut inner = step;
        for group in self.with_own_groups(step).skip(1) {
            if inner.own_id().is_none() {
                break;
            }
            names.push(name(group));
            inner = group;
        }
        names.reverse();
        names.join(".")
    }

    /// Fails if a step of the playbook of `step` expects the artifacts under their usual `name`.
    fn check_renaming(&self, step: &Step, name: &str) -> Result<(), Diagnostic> {
        let usual = format!("{}/{name}", Artifacts::FOLDER);
        let is_default =
            step.options().node.get("artifacts").is_some_and(|own| own.get("to").is_none());
        let mut others = self.steps_of(self.includer_of(step)).filter(|_| is_default);
        let names_it =
            |other: &&Step| other.loaded.spec.written.any_scalar(&|at| at.text.contains(&usual));
        let Some(reader) = others.find(names_it) else { return Ok(()) };
        let message = format!("several sub-workflows would deliver into {usual}");
        Err(Diagnostic::error(step.span(), message)
            .label("give its `artifacts` a `to`, from a value that each including step passes")
            .related(reader.span(), "this step looks for them there"))
    }
}

fn has_artifacts(step: &Step) -> bool {
    step.options().node.get("artifacts").is_some()
}
