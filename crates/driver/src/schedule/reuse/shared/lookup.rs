//! Finds a task's entry, and checks that restoring it gives what running the step would.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use playbook_cache::{Cache, Entry, Error, RawPath};
use playbook_format::spec::StepOptions;
use playbook_protocol::{Action, Failure, Job, Level, Query, Value};

use super::extras::{Fate, Habits};
use super::install::Changes;
use super::key::Shape;
use super::modes::apply_umask;
use super::scope::Scope;
use super::{SharedTask, Writer};
use crate::reuse::{describe_files, name_of};
use crate::schedule::reuse::inputs::Inputs;
use crate::schedule::task::Task;
use crate::schedule::{Restored, Scheduler, TaskInfo};
use crate::store::{Observed, StoredResult, Success};

/// A task that may be restored.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub task: &'a Task<'a>,
    pub info: &'a Arc<TaskInfo>,
    pub inputs: &'a Inputs,
    pub options: &'a StepOptions,
    pub job: &'a Job,
    pub shared: &'a SharedTask,
    pub writer: &'a Writer,
    /// The task's last success here, which may be that of the step before an edit.
    pub last: Option<&'a Rc<Success>>,
}

/// An entry that has the task's key, and that can be put in place.
pub struct Hit {
    pub entry: Arc<Entry>,
    pub changes: Arc<Changes>,
    pub result: Value,
    pub stored_result: StoredResult,
    pub observed: Observed,
}

/// Why a task is not restored, although the cache may have it.
pub enum Miss {
    Cache(Error),
    /// The reason lies with this machine.
    Task(String),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}

impl From<Failure> for Miss {
    fn from(failure: Failure) -> Self {
        Self::Task(failure.message)
    }
}

impl Scheduler<'_> {
    /// Says why the task runs after all, and returns `None`.
    pub(super) fn report_miss<T>(
        &self,
        cache: &Cache,
        miss: Miss,
        info: &Arc<TaskInfo>,
    ) -> Option<T> {
        match miss {
            _ if self.jobs.is_stopping() => {}
            Miss::Cache(Error::Unavailable(error)) => self.give_up_cache(cache, &error),
            Miss::Cache(error) => {
                self.log_exception(info, Level::Warn, "restored from", &error.to_string());
            }
            Miss::Task(why) => self.log_exception(info, Level::Info, "restored from", &why),
        }
        None
    }

    pub(super) async fn find_entry(
        &self,
        cache: &Cache,
        candidate: Candidate<'_>,
    ) -> Result<Option<Hit>, Miss> {
        let Candidate { info, inputs, options, job, shared, writer, last, .. } = candidate;
        // The cache may hold the very success that `--force` or an earlier step has taken back.
        if last.is_some_and(|last| {
            last.key.declared == inputs.declared
                && self.journal.borrow_mut().history().is_invalidated(last)
        }) {
            return Ok(None);
        }
        let outputs = &writer.scope;
        let sources = Arc::new(Scope::of(&self.source_patterns(options, job)));
        let lookup = self.lookup_key(shared, inputs, [outputs, &sources]).await?;
        let shapes = cache.shapes(lookup).await.map_err(Error::Unavailable)?;
        if shapes.is_empty() {
            return Ok(None);
        }
        let images = match job.route.container() {
            Some(_) => self.identify(Query::IdentifyImages, job, info).await?,
            None => String::new(),
        };
        let mut first_miss = None;
        for shape in shapes.iter().filter_map(|bytes| serde_json::from_slice::<Shape>(bytes).ok()) {
            let named = shape.read.iter().chain(&shape.kept).map(|name| outputs.locate(&name.0));
            let named: Vec<_> = named.collect();
            let standing = self.describe_standing(&named, candidate).await?;
            let values = named.iter().map(|path| standing.get(path).map(String::as_str));
            let Some(values) = values.collect::<Option<Vec<_>>>() else { continue };
            let found = self.find_values(&shape, images.clone(), inputs, job, info).await?;
            let examined = match cache.entry(shape.key(lookup, &found, &values, &outputs.top)).await
            {
                Ok(Some(entry)) => {
                    self.examine(entry, found.into_observed(&shape), &shape, candidate).await
                }
                Ok(None) => continue,
                Err(error @ Error::Unavailable(_)) => return Err(error.into()),
                Err(error) => Err(error.into()),
            };
            match examined {
                Ok(hit) => return Ok(Some(hit)),
                Err(miss) => drop(first_miss.get_or_insert(miss)),
            }
        }
        first_miss.map_or(Ok(None), Err)
    }

    /// Describes those of the absolute `paths` that are files among the task's outputs.
    pub(super) async fn describe_standing(
        &self,
        paths: &[PathBuf],
        Candidate { inputs, writer, .. }: Candidate<'_>,
    ) -> Result<HashMap<PathBuf, String>, Failure> {
        let mut paths: Vec<_> =
            paths.iter().filter(|path| writer.scope.covers(path)).cloned().collect();
        let mut standing = HashMap::new();
        paths.retain(|path| {
            let foreseen = self.sharing.planned.borrow().get(path).cloned();
            standing.extend(foreseen.clone().flatten().map(|described| (path.clone(), described)));
            foreseen.is_none()
        });
        if !paths.is_empty() {
            let digests = Arc::clone(&self.digests);
            let step = inputs.identity.number;
            let describe = move || {
                let mut described = describe_files(&paths, &digests, step)?;
                let pair = |path: PathBuf| described.remove(&name_of(&path)).map(|it| (path, it));
                Ok(paths.into_iter().filter_map(pair).collect::<Vec<_>>())
            };
            standing.extend(self.blocking(describe).await?);
        }
        Ok(standing)
    }

    /// Fails unless restoring `entry` gives what running the step would.
    async fn examine(
        &self,
        mut entry: Entry,
        observed: Observed,
        shape: &Shape,
        candidate: Candidate<'_>,
    ) -> Result<Hit, Miss> {
        let Candidate { inputs, options, job, writer, .. } = candidate;
        let stored_result: StoredResult =
            serde_json::from_value(entry.result.clone()).map_err(|_| Error::Damaged)?;
        let result = stored_result.value().ok_or(Error::Damaged)?;
        self.check_permission(candidate).await?;
        let habits = self.habits(shape, &entry, candidate).await?;
        let read = habits.read.clone();
        let sources = Scope::of(&self.source_patterns(options, job));
        self.check_unread(&read, &sources, candidate).await?;
        let (outputs, run) = (Arc::clone(&writer.scope), self.plan.run().clone());
        let follows_umask = shape.follows_umask;
        let plan = move || {
            if follows_umask {
                apply_umask(&mut entry, &outputs, &habits);
            }
            let changes = Changes::plan(&entry, [&outputs, &sources], &habits, &run)?;
            Ok((Arc::new(entry), changes))
        };
        let (entry, changes) = self.blocking(plan).await?;
        for name in &inputs.generated.paths {
            let path = writer.scope.locate(name);
            let is_changed = changes.written.contains_key(&path) || changes.removed.contains(&path);
            let is_another_s = self.sharing.is_made_by_another(&name_of(name), &inputs.identity.id)
                || writer.neighbours.borrow().iter().any(|other| other.covers(&path));
            if is_changed && is_another_s && !read.contains(&path) {
                return Err(Miss::Task(format!("another task generates {} too", name.display())));
            }
        }
        self.check_replaceable(&entry, &changes, &read, candidate).await?;
        Ok(Hit { entry, changes: changes.into(), result, stored_result, observed })
    }

    /// A step in a container or a plugin may write on the host only where the volume policies let it.
    async fn check_permission(&self, candidate: Candidate<'_>) -> Result<(), Failure> {
        let Candidate { info, inputs, job, writer, .. } = candidate;
        let is_plugin = matches!(job.action, Action::Plugin { .. } | Action::Runner { .. });
        if inputs.location.is_on_host() && !is_plugin {
            return Ok(());
        }
        for rule in &writer.scope.included {
            let allowed = self.allowed_for_writing(&rule.fixed.to_string_lossy(), info).await?;
            if allowed != playbook_format::paths::resolve(&rule.fixed) {
                return Err(Failure::step(format!("a volume policy redirects {}", rule.glob)));
            }
        }
        Ok(())
    }

    async fn habits(
        &self,
        shape: &Shape,
        entry: &Entry,
        candidate: Candidate<'_>,
    ) -> Result<Habits, Failure> {
        let Candidate { inputs, job, writer, .. } = candidate;
        let outputs = &writer.scope;
        let located =
            |names: &[RawPath]| names.iter().map(|name| outputs.locate(&name.0)).collect();
        let mut habits = Habits {
            kept: located(&shape.kept),
            read: located(&shape.read),
            ..Habits::of_script(job, &inputs.location)
        };
        let successes = self.earlier_successes(candidate);
        let seen = successes.iter().find_map(|success| {
            let has_kept = !success.untouched.is_empty();
            has_kept.then_some(Fate::Stays).or(success.has_cleared.then_some(Fate::Goes))
        });
        habits.usual = habits.usual.or(seen);
        if habits.usual != Some(Fate::Goes) {
            return Ok(habits);
        }
        let written: BTreeSet<_> =
            entry.generated.iter().map(|output| outputs.locate(&output.path.0)).collect();
        habits.own = self.own_files(|path| !written.contains(path), candidate).await?;
        Ok(habits)
    }
}

impl Restored {
    pub(super) fn of(cache: &Cache, entry: &Entry) -> Self {
        let playbook_cache::Maker { run, user, host } = &entry.made_by;
        let plain = |text: &str| text.chars().filter(|c| !c.is_control()).take(100).collect();
        let cache = cache.address().to_string();
        Self { cache, run: plain(run), user: plain(user), host: plain(host) }
    }
}
