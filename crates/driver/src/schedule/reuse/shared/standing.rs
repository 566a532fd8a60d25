//! Tells which of the files that stand among a task's outputs the task may read. An entry holds only
//! for those files as its own run found them, and that includes their absence.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use playbook_format::paths::resolve;
use playbook_protocol::{Failure, Job};

use super::extras::{Habits, overwritten_first};
use super::lookup::{Candidate, Miss};
use super::scope::Scope;
use crate::reuse::name_of;
use crate::schedule::Scheduler;
use crate::schedule::reuse::inputs::Inputs;
use crate::store::{Items, Success};

/// The absolute paths of the standing outputs that the task adds to, without emptying them first.
pub fn appended_outputs(inputs: &Inputs, job: &Job, outputs: &Scope) -> HashSet<PathBuf> {
    if inputs.code.appended.is_empty() {
        return HashSet::new();
    }
    let appended: HashSet<_> = inputs.code.appended.iter().collect();
    let habits = Habits::of_script(job, &inputs.location);
    let overwritten = overwritten_first(job, &inputs.location);
    let is_added_to = |path: &PathBuf| {
        appended.contains(&resolve(path))
            && !habits.clears(path, false)
            && !overwritten.contains(path)
    };
    inputs.generated.paths.iter().map(|name| outputs.locate(name)).filter(is_added_to).collect()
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
        let appended = appended_outputs(inputs, job, outputs);
        let standing = inputs.generated.paths.iter().map(|name| outputs.locate(name));
        let unread: BTreeSet<_> = standing
            .filter(|path| {
                !read.contains(path) && (appended.contains(path) || sources.covers(path))
            })
            .collect();
        // Wide `sources` take in what the task has made earlier, which is no input of the user's.
        let may_be_own = |path: &Path| unread.contains(path) && !appended.contains(path);
        let own = self.own_files(may_be_own, candidate).await?;
        match unread.difference(&own).next() {
            Some(path) => Err(Miss::Task(format!(
                "it may read {}, and the stored run began without that file",
                outputs.portable(path).display()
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
