//! Restores tasks from the shared cache, and stores them there. Where a restore might differ from
//! running the step, the step runs.

mod extras;
mod install;
mod key;
mod lookup;
mod modes;
mod outputs;
mod predict;
mod reads;
mod restore;
mod scope;
mod standing;
mod store;
mod taint;
mod tree;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use playbook_cache::Cache;
use playbook_format::mask::has_private_part;
use playbook_format::spec::StepOptions;
use playbook_protocol::{Action, Digest, Job, Level, Progress};

pub use self::lookup::Candidate;
pub use self::scope::{Scope, join};
pub use self::store::Upload;
use self::taint::{Taint, Taints};
use super::inputs::Inputs;
use crate::plan::ResolvedTask;
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::Success;

/// A smaller transfer ends before a bar could be read.
const MIN_SHOWN_BYTES: u64 = 32 << 20;

/// What a run knows about its use of the shared cache.
#[derive(Default)]
pub struct Sharing {
    is_down: Cell<bool>,
    refuses_writes: Cell<bool>,
    /// Whether an entry could not be marked as used.
    refuses_marks: Cell<bool>,
    /// The ids of the tasks that have had each declared key, in order.
    twins: RefCell<HashMap<Digest, Vec<String>>>,
    /// The id of the task that has last made each file in this run, by the file's name in a key.
    makers: RefCell<HashMap<String, Rc<str>>>,
    writers: RefCell<Vec<Weak<Writer>>>,
    /// `None` until the first task is judged.
    taints: RefCell<Option<Taints>>,
    /// In a dry run, the description of each file that would be restored, by its absolute path.
    /// `None` for one that would be removed.
    planned: RefCell<BTreeMap<PathBuf, Option<String>>>,
}

/// A task that may be writing its `generates` now.
pub struct Writer {
    scope: Arc<Scope>,
    /// The outputs of the tasks that have run at the same time. A file among those may be theirs.
    neighbours: RefCell<Vec<Arc<Scope>>>,
}

/// A task that the cache may hold.
pub struct SharedTask {
    /// How many earlier tasks of the run are written the same. Each has entries of its own.
    twin: usize,
}

impl Sharing {
    /// Whether another task than `id` has made the file `name` in this run.
    fn is_made_by_another(&self, name: &str, id: &str) -> bool {
        self.makers.borrow().get(name).is_some_and(|maker| **maker != *id)
    }
}

impl Scheduler<'_> {
    /// The cache, unless the run has none or has given up on it.
    fn cache(&self) -> Option<&Cache> {
        self.plan.mode.cache.as_ref().filter(|_| !self.sharing.is_down.get())
    }

    /// Returns `None` unless all that the task does can be stored.
    pub(super) fn shared_task(
        &self,
        inputs: &Inputs,
        resolved: &ResolvedTask,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Option<SharedTask> {
        self.cache()?;
        let options = &resolved.options;
        let taint = self.follow_secrets(inputs, resolved, job, info);
        let runs_code = matches!(
            job.action,
            Action::Script { .. }
                | Action::Command(_)
                | Action::OfImage { .. }
                | Action::Python(_)
                | Action::Plugin { .. }
                | Action::Runner { .. }
        );
        let is_declared = !options.sources.is_empty() && options.declares_outputs();
        if !is_declared || !runs_code || job.keep.commit.is_some() || info.is_interactive {
            return None;
        } else if let Some(taint) = taint {
            if !self.options.dry && self.warned.borrow_mut().insert(format!("cache {}", info.step))
            {
                let how = taint.describe(self.plan);
                let why = format!("Step {} stays out of the cache: {how}", info.step);
                self.events.log(None, Level::Info, &why);
            }
            return None;
        } else if !self.plan.policy.violations(job).is_empty() {
            return None;
        }
        let mut twins = self.sharing.twins.borrow_mut();
        let ids = twins.entry(key::declared(inputs)).or_default();
        let twin = ids.iter().position(|id| *id == inputs.identity.id).unwrap_or(ids.len());
        ids.extend((twin == ids.len()).then(|| inputs.identity.id.clone()));
        Some(SharedTask { twin })
    }

    /// Returns how a secret may reach the task, and notes that the task may then pass it on.
    fn follow_secrets(
        &self,
        inputs: &Inputs,
        resolved: &ResolvedTask,
        job: &Job,
        info: &TaskInfo,
    ) -> Option<Taint> {
        let step = &self.plan.steps[info.step - 1];
        let mut taints = self.sharing.taints.borrow_mut();
        let taints = taints.get_or_insert_with(|| Taints::before_run(self.plan));
        let taint = if self.is_given_secret(inputs, resolved) {
            Taint::Given
        } else {
            taints.find(self.plan, step, &resolved.options, inputs)?
        };
        taints.note(self.plan, step, &resolved.options, job);
        Some(taint)
    }

    /// A secret may also come in an earlier step's result, in a sub-workflow's arguments, in an
    /// `env_file`, or as a source.
    fn is_given_secret(&self, inputs: &Inputs, resolved: &ResolvedTask) -> bool {
        let mask = self.plan.run().mask();
        let context = resolved.context.entries().map(|entry| &entry.value);
        let mut values = context.chain(resolved.evaluated.values()).chain([&resolved.options.node]);
        resolved.uses_secret
            || self.plan.withheld_files().into_iter().any(|file| {
                let name = inputs.location.name_in_run(&file);
                inputs.sources.paths.contains(&name) || inputs.sources.paths.contains(&file)
            })
            || values.any(|value| has_private_part(value) || mask.holds_secret(value))
            || resolved.file_variables.iter().any(|(_, value)| !mask.find_in(value).is_empty())
    }

    /// Call this before a task runs or is restored, and keep the value until the task has ended.
    pub(super) fn begin_writing(&self, options: &StepOptions, job: &Job) -> Option<Rc<Writer>> {
        self.cache().filter(|_| options.declares_outputs())?;
        let scope = Arc::new(Scope::of(&self.output_patterns(options, job)));
        let writer = Rc::new(Writer { scope, neighbours: RefCell::default() });
        let mut writers = self.sharing.writers.borrow_mut();
        writers.retain(|other| other.strong_count() > 0);
        for other in writers.iter().filter_map(Weak::upgrade) {
            if other.scope.may_overlap(&writer.scope) {
                other.neighbours.borrow_mut().push(Arc::clone(&writer.scope));
                writer.neighbours.borrow_mut().push(Arc::clone(&other.scope));
            }
        }
        writers.push(Rc::downgrade(&writer));
        Some(writer)
    }

    /// Notes the files of `success`, which a later task that lists them too may edit.
    pub(super) fn note_makers(&self, success: &Success, id: &str) {
        if self.cache().is_some() {
            let id = Rc::<str>::from(id);
            let made = self.files_made_by(success).into_keys().map(|name| (name, Rc::clone(&id)));
            self.sharing.makers.borrow_mut().extend(made);
        }
    }

    /// The description of each file that `success` has written, by its name in a key.
    pub(super) fn files_made_by(&self, success: &Success) -> BTreeMap<String, String> {
        let generated =
            success.outputs.as_ref().and_then(|outputs| self.items_of(&outputs.generated));
        let untouched = self.items_of(&success.untouched).unwrap_or_default();
        let all = generated.iter().flat_map(|files| files.iter()).chain(&success.written);
        let made = all.filter(|(name, _)| !untouched.contains_key(*name));
        made.map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    /// Warns once, and leaves the cache alone for the rest of the run.
    fn give_up_cache(&self, cache: &Cache, error: &io::Error) {
        if !self.sharing.is_down.replace(true) && !self.sharing.refuses_writes.get() {
            let address = cache.address();
            let why = format!("Going on without the cache {address}: {error}");
            self.events.log(None, Level::Warn, &why);
        }
    }

    fn show_transfer(&self, verb: &str, info: &TaskInfo, done: u64, total: u64) {
        if total >= MIN_SHOWN_BYTES {
            let label = format!("{verb} step {}{}", info.step, info.suffix());
            self.events.progress(&Progress { label, done, total });
        }
    }

    /// Logs what has not happened to a task, as in "is not stored in the cache".
    fn log_exception(&self, info: &Arc<TaskInfo>, level: Level, what: &str, why: &str) {
        let message = format!("Step {}{} is not {what} the cache: {why}", info.step, info.suffix());
        self.events.log(None, level, &message);
    }
}
