//! What the tasks of one step must have in common, which is their code, and what they must not,
//! which is the files that they generate.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use playbook_wire::{Action, Digest, Failure, Function, Module};

use super::Run;
use crate::journal::imports;
use crate::plan::Outputs;

/// By each step's number.
#[derive(Default)]
pub struct Sweeps(HashMap<usize, Sweep>);

#[derive(Default)]
struct Sweep {
    outputs: Outputs,
    /// The digest of each file of code, from when the first task began or first loaded the file.
    versions: HashMap<PathBuf, Digest>,
    /// The files that a task is known to load. An edit to any other changes no result.
    loaded: HashSet<PathBuf>,
}

impl Sweeps {
    /// Fails if another task of the step generates one of `paths` too.
    pub fn claim_outputs(&mut self, run: &Run, paths: &[String]) -> Result<(), Failure> {
        if run.parameters.is_empty() {
            return Ok(());
        }
        self.0.entry(run.step).or_default().outputs.claim(paths, &run.parameters)
    }

    /// Call this before a task starts. It fails if the step's code has changed since its first task.
    pub fn check_code(&mut self, run: &Run, action: &Action) -> Result<(), Failure> {
        let Some(function) = function_of(run, action) else { return Ok(()) };
        let sweep = self.0.entry(run.step).or_default();
        if sweep.versions.is_empty() {
            let roots: Vec<_> = function.roots(Path::new("")).collect();
            let files = imports::mentioned(&function.source, &roots);
            sweep.versions =
                files.into_iter().filter_map(|file| Some((file.clone(), digest(&file)?))).collect();
            match action {
                Action::Python(_) => sweep.loaded.extend([function.source.clone()]),
                // Only Python reports the files that it loads.
                _ => sweep.loaded.extend(sweep.versions.keys().cloned()),
            }
        }
        let differs = |file: &&PathBuf| {
            digest(file).is_some_and(|now| sweep.versions.get(*file) != Some(&now))
        };
        sweep.loaded.iter().find(differs).map_or(Ok(()), |file| Err(edited(file)))
    }

    /// Call this after a task. It fails if the task loaded another version of a file than the first did.
    pub fn check_loaded(
        &mut self,
        run: &Run,
        action: &Action,
        modules: &[Module],
    ) -> Result<(), Failure> {
        let Some(function) = function_of(run, action) else { return Ok(()) };
        let sweep = self.0.entry(run.step).or_default();
        let roots: Vec<_> = function.roots(Path::new("")).collect();
        for module in modules {
            let Some((root, digest)) = roots.get(module.root).zip(module.digest) else { continue };
            let file = root.join(&module.path);
            if *sweep.versions.entry(file.clone()).or_insert(digest) != digest {
                return Err(edited(&file));
            }
            sweep.loaded.insert(file);
        }
        Ok(())
    }
}

/// The function that `action` calls, if `run` is one task of several.
fn function_of<'a>(run: &Run, action: &'a Action) -> Option<&'a Function> {
    match action {
        Action::Python(function) | Action::Runner { function, .. }
            if !run.parameters.is_empty() =>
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
