//! Checks that the tasks of a sweep all run the same version of their code.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use playbook_protocol::{Action, Digest, Failure, Function, Job, Module};

use super::TaskInfo;
use crate::reuse::Code;

/// The state of each sweep, by step number.
#[derive(Default)]
pub struct Sweeps(HashMap<usize, Sweep>);

#[derive(Default)]
struct Sweep {
    /// The digest of each file of code, from when the first task began or first loaded the file.
    versions: HashMap<PathBuf, Digest>,
    /// The files that a task is known to load. An edit to any other changes no result.
    loaded: HashSet<PathBuf>,
}

impl Sweeps {
    /// Fails if the step's code has changed since its first task. Call this before a task starts.
    pub fn check_code(
        &mut self,
        info: &TaskInfo,
        action: &Action,
        code: &Code,
    ) -> Result<(), Failure> {
        if info.parameters.is_empty() || matches!(action, Action::File(_)) {
            return Ok(());
        }
        let sweep = self.0.entry(info.step).or_default();
        for (file, text) in &code.mentioned {
            sweep
                .versions
                .entry(file.clone())
                .or_insert_with(|| digest(file).unwrap_or(Digest::of(text.as_bytes())));
        }
        let executed = code.files.iter().filter(|(file, _)| !code.maybe_made.contains(*file));
        for (file, now) in
            executed.filter_map(|(file, item)| Some((file, Digest::parse(item.get(..64)?)?)))
        {
            if *sweep.versions.entry(file.clone()).or_insert(now) != now {
                return Err(edited(file));
            }
        }
        let differs = |file: &&PathBuf| {
            digest(file).is_some_and(|now| sweep.versions.get(*file) != Some(&now))
        };
        sweep.loaded.iter().find(differs).map_or(Ok(()), |file| Err(edited(file)))
    }

    /// Fails if the task loaded another version of a file than the first task did. Call this after
    /// a task has ended.
    pub fn check_loaded(
        &mut self,
        info: &TaskInfo,
        job: &Job,
        modules: &[Module],
    ) -> Result<(), Failure> {
        let Some(function) = function_of(info, &job.action) else { return Ok(()) };
        let sweep = self.0.entry(info.step).or_default();
        let roots: Vec<_> =
            function.roots(&playbook_format::paths::resolve(&job.process.folder)).collect();
        for module in modules {
            let file =
                module.within.as_ref().and_then(|(root, path)| Some(roots.get(*root)?.join(path)));
            let Some((file, digest)) = file.zip(module.digest) else { continue };
            if *sweep.versions.entry(file.clone()).or_insert(digest) != digest {
                return Err(edited(&file));
            }
            sweep.loaded.insert(file);
        }
        Ok(())
    }
}

/// The function that `action` calls, if the task is part of a sweep.
fn function_of<'a>(info: &TaskInfo, action: &'a Action) -> Option<&'a Function> {
    match action {
        Action::Python(function) | Action::Runner { function, .. }
            if !info.parameters.is_empty() =>
        {
            Some(function)
        }
        _ => None,
    }
}

fn digest(file: &Path) -> Option<Digest> {
    std::fs::read(file).ok().map(|bytes| Digest::of(&bytes))
}

fn edited(file: &Path) -> Failure {
    let name =
        std::env::current_dir().ok().and_then(|here| file.strip_prefix(here).ok()).unwrap_or(file);
    let message = format!(
        "{} was edited during the sweep, so its results would mix two versions",
        name.display()
    );
    Failure::step(message).hint("undo the edit and add --resume, or run the whole sweep again")
}
