//! Keeps tasks whose `generates` match the same files from overwriting each other's unnoticed.
//!
//! Tasks that share `out/*` may each write files of their own, so the plan cannot refuse them. A file
//! does not show who wrote it, so such tasks take turns, and their files are then compared.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Instant;

use playbook_format::paths::expand_home;
use playbook_format::spec::StepOptions;
use playbook_protocol::{Failure, Job, Level};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::shared::{Scope, join};
use crate::plan::{Claimant, plain_paths, spelled_out};
use crate::reuse::{PathPattern, Patterns};
use crate::schedule::task::Task;
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::Success;

/// What a run knows about the files that its tasks generate.
#[derive(Default)]
pub struct Overlaps {
    /// The outputs of the tasks that run or wait for their turn, oldest first.
    outputs: RefCell<Vec<Weak<Outputs>>>,
    /// The description and the maker of each file, by the file's name in a key.
    made: RefCell<HashMap<String, (String, Rc<Claimant>)>>,
    /// The reused tasks whose files are not in `made` yet. A run with nothing to do never needs them.
    reused: RefCell<Vec<(Claimant, Rc<Success>)>>,
}

/// The `generates` of one or more tasks.
struct Outputs {
    patterns: Patterns,
    scope: Scope,
    /// The absolute path of each alternative of each glob, with a `*` for each wildcard.
    paths: Vec<(PathPattern, PathBuf)>,
    lock: Arc<Mutex<()>>,
}

/// While a task holds its turn, no task with overlapping outputs runs.
pub struct Turn {
    _outputs: Vec<Rc<Outputs>>,
    _locks: Vec<OwnedMutexGuard<()>>,
}

impl Outputs {
    fn of(patterns: Patterns) -> Self {
        let scope = Scope::of(&patterns);
        let paths = patterns.included.iter().flat_map(|glob| spelled_out(glob, Some('*')));
        let paths = paths.map(|path| join(&scope.base, &expand_home(&path)));
        let paths = paths.map(|path| (PathPattern::of(&path), path)).collect();
        Self { patterns, scope, paths, lock: Arc::default() }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.paths.iter().any(|(ours, our_path)| {
            other.paths.iter().any(|(theirs, their_path)| {
                ours.overlaps(theirs)
                    && !self.scope.excludes(their_path)
                    && !other.scope.excludes(our_path)
            })
        })
    }
}

impl Overlaps {
    /// Registers `patterns`, and returns all outputs that overlap them. Each task locks those in
    /// the same order, so no two tasks wait for each other.
    fn overlapping(&self, patterns: Patterns) -> Vec<Rc<Outputs>> {
        let mut all = self.outputs.borrow_mut();
        all.retain(|outputs| outputs.strong_count() > 0);
        let known = all.iter().filter_map(Weak::upgrade).find(|it| it.patterns == patterns);
        let own = known.unwrap_or_else(|| {
            let new = Rc::new(Outputs::of(patterns));
            all.push(Rc::downgrade(&new));
            new
        });
        let overlaps = |other: &Rc<Outputs>| Rc::ptr_eq(other, &own) || own.overlaps(other);
        all.iter().filter_map(Weak::upgrade).filter(overlaps).collect()
    }
}

pub fn has_wildcard(options: &StepOptions) -> bool {
    plain_paths(&options.generates).count() < options.generates.len()
}

impl Scheduler<'_> {
    /// Waits for the task's turn. Returns the turn, and whether another task had it.
    pub(super) async fn take_turn(
        &self,
        task: &Task<'_>,
        options: &StepOptions,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<(Turn, bool), Failure> {
        let outputs = self.overlaps.overlapping(self.output_patterns(options, job));
        let free = outputs.iter().map(|it| Arc::clone(&it.lock).try_lock_owned().ok());
        if let Some(locks) = free.collect::<Option<Vec<_>>>() {
            return Ok((Turn { _outputs: outputs, _locks: locks }, false));
        }
        if self.warned.borrow_mut().insert(format!("turns {}", info.step)) {
            let why = format!(
                "Step {} takes turns with another task, whose `generates` match the same files; \
                to run them at once, give each paths of its own",
                info.step
            );
            self.events.log(None, Level::Warn, &why);
        }
        let lock_all = async {
            let mut locks = Vec::new();
            for overlapping in &outputs {
                locks.push(Arc::clone(&overlapping.lock).lock_owned().await);
            }
            locks
        };
        let since = Instant::now();
        let locks = self.wait_paused(task, self.jobs.unless_stopped(lock_all)).await;
        task.waits.add(since);
        let locks = locks.ok_or_else(|| Failure::step("it was stopped"))?;
        Ok((Turn { _outputs: outputs, _locks: locks }, true))
    }

    /// Notes that `task` relies on the files of `success`, which it has not written in this run.
    pub(super) fn claim_reused(&self, task: &Task, info: &TaskInfo, success: Rc<Success>) {
        let claimant = Claimant::new(task.step, task.place(), &info.parameters);
        self.overlaps.reused.borrow_mut().push((claimant, success));
    }

    /// Fails if `success` has overwritten a file of a task that may run at the same time as `task`.
    pub(super) fn claim_made(
        &self,
        task: &Task,
        info: &TaskInfo,
        success: &Success,
    ) -> Result<(), Failure> {
        let mut made = self.overlaps.made.borrow_mut();
        for (claimant, reused) in self.overlaps.reused.take() {
            let claimant = Rc::new(claimant);
            let files = self.files_made_by(&reused).into_iter();
            made.extend(files.map(|(name, value)| (name, (value, Rc::clone(&claimant)))));
        }
        let own = Rc::new(Claimant::new(task.step, task.place(), &info.parameters));
        for (name, value) in self.files_made_by(success) {
            match made.entry(name) {
                Entry::Occupied(known) if known.get().0 == value => {}
                Entry::Occupied(known) if known.get().1.may_overlap(&own, self.plan) => {
                    return Err(known.get().1.clash(&own, known.key(), self.plan));
                }
                slot => drop(slot.insert_entry((value, Rc::clone(&own)))),
            }
        }
        Ok(())
    }
}
