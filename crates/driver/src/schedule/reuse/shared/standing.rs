//! Tells which of the files that stand among a task's outputs the task may read. An entry holds only
//! for those files as its own run found them, and that includes their absence.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use playbook_cache::Entry;
use playbook_format::paths::resolve;
use playbook_protocol::{Failure, Job};

use super::extras::replaced_first;
use super::install::Changes;
use super::lookup::{Candidate, Miss};
use super::scope::Scope;
use crate::reuse::name_of;
use crate::schedule::Scheduler;
use crate::schedule::reuse::inputs::Inputs;
use crate::store::{Items, Success};

/// The absolute paths of the standing outputs that the task is seen to add to or to test for,
/// without replacing them first.
pub fn consulted_outputs(inputs: &Inputs, job: &Job, outputs: &Scope) -> HashSet<PathBuf> {
    if inputs.generated.paths.is_empty() {
        return HashSet::new();
    }
    let mut consulted: HashSet<_> = inputs.code.appended.iter().cloned().collect();
    // A folder above the outputs is there whether or not they are.
    let tested = inputs.code.tested_paths(job, &inputs.location).into_iter();
    consulted.extend(tested.filter(|path| !path.is_dir() || outputs.covers(path)));
    if consulted.is_empty() {
        return consulted;
    }
    let is_replaced = replaced_first(job, &inputs.location);
    let is_consulted = |path: &PathBuf| {
        resolve(path).ancestors().any(|it| consulted.contains(it)) && !is_replaced(path)
    };
    inputs.generated.paths.iter().map(|name| outputs.locate(name)).filter(is_consulted).collect()
}

impl Scheduler<'_> {
    /// Fails if the task may read a standing output that the stored run, which found `read`, lacked.
    pub(super) async fn check_unread(
        &self,
        read: &HashSet<PathBuf>,
        sources: &Scope,
        candidate: Candidate<'_>,
    ) -> Result<(), Miss> {
        let Candidate { inputs, job, writer, .. } = candidate;
        let outputs = &writer.scope;
        let consulted = consulted_outputs(inputs, job, outputs);
        let standing = inputs.generated.paths.iter().map(|name| outputs.locate(name));
        let unread: BTreeSet<_> = standing
            .filter(|path| {
                !read.contains(path) && (consulted.contains(path) || sources.covers(path))
            })
            .collect();
        // Wide `sources` take in what the task has made earlier, which is no input of the user's.
        let may_be_own = |path: &Path| unread.contains(path) && !consulted.contains(path);
        let own = self.own_files(may_be_own, candidate).await?;
        match unread.difference(&own).next() {
            Some(path) => Err(Miss::Task(format!(
                "it may read {}, and the stored run began without that file",
                outputs.portable(path).display()
            ))),
            None => Ok(()),
        }
    }

    /// Fails if `changes` would replace a file that the task has not made, unless the step is seen
    /// to replace it too. The step might read such a file, or leave it alone.
    pub(super) async fn check_replaceable(
        &self,
        entry: &Entry,
        changes: &Changes,
        read: &HashSet<PathBuf>,
        candidate: Candidate<'_>,
    ) -> Result<(), Miss> {
        let Candidate { inputs, job, writer, .. } = candidate;
        let is_replaced = replaced_first(job, &inputs.location);
        let standing = inputs.generated.paths.iter().map(|name| writer.scope.locate(name));
        let at_risk: Vec<_> = standing
            .filter(|path| changes.written.contains_key(path))
            .filter(|path| !read.contains(path) && !is_replaced(path))
            .collect();
        let mut differing = self.describe_standing(&at_risk, candidate).await?;
        differing.retain(|path, now| changes.describe(entry, path).as_ref() != Some(&*now));
        let own = self.own_files(|path| differing.contains_key(path), candidate).await?;
        match differing.keys().filter(|path| !own.contains(*path)).min() {
            Some(path) => Err(Miss::Task(format!(
                "{} is not as it has made it, and only the step knows whether to replace that",
                writer.scope.portable(path).display()
            ))),
            None => Ok(()),
        }
    }

    /// The task's successes here, the latest first.
    pub(super) fn earlier_successes(&self, candidate: Candidate<'_>) -> Vec<Rc<Success>> {
        let mut journal = self.journal.borrow_mut();
        let id = &candidate.inputs.identity.id;
        journal.history().successes_of(id).chain(candidate.last).cloned().collect()
    }

    /// Those of the standing outputs that `is_wanted`, that the task has made here earlier, and that
    /// are unchanged since. Paths are absolute.
    pub(super) async fn own_files(
        &self,
        is_wanted: impl Fn(&Path) -> bool,
        candidate: Candidate<'_>,
    ) -> Result<BTreeSet<PathBuf>, Failure> {
        let Candidate { inputs, writer, .. } = candidate;
        let standing =
            inputs.generated.paths.iter().map(|name| (writer.scope.locate(name), name_of(name)));
        let (paths, names): (Vec<_>, Vec<_>) = standing.filter(|(path, _)| is_wanted(path)).unzip();
        if paths.is_empty() {
            return Ok(BTreeSet::new());
        }
        let now = self.describe_standing(&paths, candidate).await?;
        let successes = self.earlier_successes(candidate);
        let made: Vec<_> = successes.iter().map(|success| self.files_made_by(success)).collect();
        let is_own = |(path, name): &(PathBuf, String)| {
            let has = |files: &Items| files.get(name).is_some_and(|it| now.get(path) == Some(it));
            made.iter().any(has)
        };
        Ok(paths.into_iter().zip(names).filter(is_own).map(|(path, _)| path).collect())
    }
}
