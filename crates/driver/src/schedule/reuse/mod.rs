//! Decides whether a task has to run, or an earlier success can be reused.

mod cleanup;
mod compare;
mod inputs;
mod invalidate;
mod left_out;
mod lineage;
mod overlaps;
mod record;
mod remote;
mod shared;
mod standing_files;
mod trials;
mod watching;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use playbook_format::paths;
use playbook_format::spec::StepOptions;
use playbook_protocol::{Action, Change, Failure, Job, Level, Value};

use self::cleanup::CLEANED_UP;
pub use self::cleanup::{Pass, Report};
use self::compare::{Lookup, MissReason};
pub use self::inputs::Inputs;
use self::lineage::name_of;
pub use self::lineage::{Fingerprint, Lineage};
pub use self::overlaps::Overlaps;
use self::overlaps::{Turn, has_wildcard};
pub use self::record::SuccessfulAttempt;
use self::remote::made_image;
pub use self::shared::Sharing;
use self::shared::{Candidate, SharedTask, Writer};
use super::artifacts::Destination;
use super::task::{Ending, Task};
use super::{Scheduler, TaskInfo, TaskNote};
use crate::plan::{ResolvedTask, plain_paths};
use crate::store::Success;

const LOCK_POLL: Duration = Duration::from_millis(50);
/// For how many tasks of one step the log says why they run again.
const MAX_LOGGED_RERUNS: usize = 20;

/// A task that is to run.
pub struct PendingTask {
    pub inputs: Inputs,
    /// The task's lock. Two runs that generated the same files at once could each record the
    /// other's output.
    _lock: Option<File>,
    _turn: Option<Turn>,
    /// `None` unless the shared cache may hold the task.
    shared: Option<SharedTask>,
    writer: Option<Rc<Writer>>,
}

impl Scheduler<'_> {
    /// Returns the task's ending as `Err` if the task can be reused, or if this is a dry run.
    pub(super) async fn decide(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &Job,
        destination: Option<&Destination>,
    ) -> Result<PendingTask, Ending> {
        let options = &resolved.options;
        let mut lock = None;
        let mut turn = None;
        loop {
            let mut inputs = self.inputs(task, resolved, job).await?;
            self.watch_task(&inputs, options, job);
            let must_run = self.reason_to_run(task, &inputs, options, job, info);
            let shared = self.shared_task(&inputs, resolved, job, info);
            if self.options.dry {
                return Err(Box::pin(self.predict(
                    task,
                    &mut inputs,
                    (must_run, shared),
                    options,
                    job,
                    info,
                ))
                .await);
            }
            let note = TaskNote::Inputs {
                context: &resolved.context,
                declared: &inputs.declared,
                folder: &job.process.folder,
            };
            self.frontend.observer.note(info, note);
            let missed = match must_run {
                Some(_) => None,
                None => match Box::pin(self.find_success(&inputs, job, info)).await {
                    // `--watch` resumes only from its own runs.
                    Lookup::Reusable(success)
                        if !options.tracks_files()
                            && self.watchlist().predates_session(success.began) =>
                    {
                        None
                    }
                    Lookup::Reusable(success) if !self.survives_cleanup(task, options) => {
                        Some((success, MissReason::Stale(CLEANED_UP.into())))
                    }
                    Lookup::Reusable(success) => {
                        self.note_success(info, &success, true);
                        self.watch_success(&success, info.step);
                        if has_wildcard(options) {
                            self.claim_reused(task, info, Rc::clone(&success));
                        }
                        return Err(self.reuse(task, &success, &inputs, options, job));
                    }
                    Lookup::Missed(missed) => missed,
                },
            };
            if !options.generates.is_empty() && turn.is_none() {
                let (own, has_waited) = Box::pin(self.take_turn(task, options, job, info)).await?;
                turn = Some(own);
                // Another task may have added files since the inputs were collected.
                if has_waited || has_wildcard(options) {
                    continue;
                }
            }
            if options.tracks_files() && lock.is_none() {
                let has_waited;
                (lock, has_waited) = self.lock_task(task, &inputs.identity.id, info).await?;
                if lock.is_some() && (self.journal.borrow_mut().refresh() || has_waited) {
                    continue;
                }
            }
            if let Some(trial) = task.trial() {
                let digest = || self.pruned_digest(task, &inputs, job);
                trial.prune_as_before(&inputs.identity.id, digest).map_or(Ok(()), Err)?;
            }
            if !self.begin_work(task) {
                return Err(Ending::Skipped("its item begins again".into()));
            }
            let last = missed.as_ref().map(|(last, _)| last);
            if let Some(last) = last {
                self.invalidate_editors(last, &inputs, options).map_err(Failure::from)?;
            }
            let writer = self.begin_writing(options, job);
            if let (None, Some(shared), Some(writer)) = (&must_run, &shared, &writer) {
                let inputs = &inputs;
                let candidate =
                    Candidate { task, info, inputs, options, job, shared, writer, last };
                Box::pin(self.restore(candidate, destination)).await.map_or(Ok(()), Err)?;
            }
            if let Some((_, miss)) = missed {
                self.log_rerun(info, &miss.into_reason());
            }
            self.rewritten_files.borrow_mut().extend(edited_file(job, true));
            return Ok(PendingTask { inputs, _lock: lock, _turn: turn, shared, writer });
        }
    }

    /// Says why a task runs again. Of a large sweep, only `-v` shows this for every task.
    fn log_rerun(&self, info: &TaskInfo, reason: &str) {
        let mut reruns = self.reruns.borrow_mut();
        let number = reruns.entry(info.step).or_default();
        *number += 1;
        let level = if *number > MAX_LOGGED_RERUNS { Level::Debug } else { Level::Info };
        let text = format!("Step {}{} runs again: {reason}", info.step, info.suffix());
        self.events.log(None, level, &text);
    }

    /// Why the task runs whatever its earlier successes are.
    fn reason_to_run(
        &self,
        task: &Task<'_>,
        inputs: &Inputs,
        options: &StepOptions,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Option<String> {
        let is_final = task.step.is_final;
        // What the task left in the container is gone, and later steps may rely on it.
        let is_in_reused = job.route.container().is_some_and(|container| container.reuse);
        if let Some(glob) = inputs.sources.unmatched.first() {
            let aside =
                if options.cwd.is_some() { " (globs do not start from its `cwd`)" } else { "" };
            // In a dry run, an earlier step may be going to make the files.
            let yet = if self.planned_outputs.borrow().is_empty() { "" } else { " yet" };
            let why = format!("`{glob}` of its `sources` matches nothing{yet}{aside}");
            if !self.options.dry && (is_final || task.branch.doubtful_pass().is_none()) {
                self.warn_never_reused(info, &why);
            }
            return Some(why);
        }
        let is_rewritten = edited_file(job, false)
            .is_some_and(|path| self.rewritten_files.borrow().contains(&path));
        let untracked = if options.node.get("generates").is_some() {
            "its `generates` lists no file, and it has no `sources` to be up to date with"
        } else {
            "it has no `sources` to be up to date with"
        };
        let reasons = [
            (self.plan.mode.shell || options.background.is_some(), "it is in the background"),
            (self.options.force, "--force is given"),
            (is_final && options.sources.is_empty(), "it is a step of `finally`"),
            (!options.tracks_files() && !self.options.resume, untracked),
            (!options.tracks_files() && is_in_reused, "it is in a reused container"),
            (is_rewritten, "an earlier step writes its file anew"),
        ];
        reasons.into_iter().find(|(holds, _)| *holds).map(|(_, why)| why.into())
    }

    fn reuse(
        &self,
        task: &Task<'_>,
        success: &Success,
        inputs: &Inputs,
        options: &StepOptions,
        job: &Job,
    ) -> Ending {
        self.note_makers(success, &inputs.identity.id);
        let portable = self.portable_fingerprint(success, inputs, job);
        let mut journal = self.journal.borrow_mut();
        let digest = success.fingerprint();
        let has_changed = journal
            .last_known_success(&inputs.identity.id)
            .is_none_or(|last| !std::ptr::eq(last, success) && last.fingerprint() != digest);
        task.fingerprint.set(Some(Fingerprint {
            portable,
            has_changed,
            ..Fingerprint::of(digest)
        }));
        if success.task.id != inputs.identity.id || !journal.history().is_latest(success) {
            journal.record(Success { task: inputs.identity.clone(), ..success.clone() }, true);
        }
        let why = if options.tracks_files() {
            "it is up to date"
        } else {
            "it succeeded in an earlier run"
        };
        Ending::Returned(success.result.value().unwrap_or(Value::Null), Some(why))
    }

    /// Predicts how the task would end, for a dry run. Outputs that an earlier step has yet to make
    /// are assumed to come out as before, and the prediction is then only that the task may run.
    async fn predict(
        &self,
        task: &Task<'_>,
        inputs: &mut Inputs,
        (must_run, shared): (Option<String>, Option<SharedTask>),
        options: &StepOptions,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Ending {
        let uncertainty = self.assume_no_change_upstream(inputs);
        let is_cheap = inputs.location.is_on_host() && !matches!(job.action, Action::Deliver(_));
        let doubt = task.environment.borrow().doubt;
        let lookup = if doubt.is_none() && (must_run.is_none() || is_cheap) {
            Some(match self.find_success(inputs, job, info).await {
                Lookup::Reusable(success)
                    if must_run.is_none() && !self.survives_cleanup(task, options) =>
                {
                    Lookup::Missed(Some((success, MissReason::Stale(CLEANED_UP.into()))))
                }
                lookup => lookup,
            })
        } else {
            None
        };
        let mut is_open = None;
        if let Some(shared) = shared.as_ref().filter(|_| !self.options.force)
            && !matches!(lookup, Some(Lookup::Reusable(_)))
        {
            is_open = (doubt.map(Into::into).or_else(|| uncertainty.clone()))
                .or_else(|| self.why_restore_is_open(task, inputs, job));
            let last = match &lookup {
                Some(Lookup::Missed(Some((last, _)))) => Some(last),
                _ => None,
            };
            if is_open.is_none()
                && must_run.is_none()
                && let Some(writer) = &self.begin_writing(options, job)
            {
                let candidate =
                    Candidate { task, info, inputs, options, job, shared, writer, last };
                if let Some(ending) = Box::pin(self.predict_restore(candidate)).await {
                    return ending;
                }
            }
        }
        // Without a result or declared outputs, the fingerprint depends only on the key, which is
        // known here.
        let is_predictable = |success: &Success| {
            uncertainty.is_none() && success.outputs.is_none() && success.result.is_null()
        };
        let fingerprint = match &lookup {
            _ if options.background.is_some() => {
                Fingerprint::of(self.unfinished_digest(inputs, job))
            }
            Some(Lookup::Reusable(success)) if must_run.is_none() && uncertainty.is_none() => {
                return self.reuse(task, success, inputs, options, job);
            }
            Some(
                Lookup::Reusable(success) | Lookup::Missed(Some((success, MissReason::Stale(_)))),
            ) if is_predictable(success) => Fingerprint {
                portable: self.portable_fingerprint(success, inputs, job),
                ..Fingerprint::of(success.fingerprint())
            },
            // A key that is new here may be known to the shared cache.
            Some(Lookup::Missed(None | Some((_, MissReason::Changed(_)))))
                if !options.declares_outputs() && self.plan.mode.cache.is_none() =>
            {
                Fingerprint { has_changed: true, ..Fingerprint::of_label("another key") }
            }
            _ => Fingerprint::default(),
        };
        task.fingerprint.set(Some(fingerprint));
        self.rewritten_files.borrow_mut().extend(edited_file(job, true));
        self.rebuilt_images.borrow_mut().extend(made_image(job));
        let plain =
            plain_paths(&options.generates).map(|path| paths::locate(task.step.folder(), path));
        let folder = job.keep.artifacts.as_ref().map(|artifacts| PathBuf::from(&artifacts.folder));
        let outputs = plain
            .chain(folder)
            .map(|path| inputs.location.name_in_run(&path))
            .chain(inputs.generated.paths.iter().cloned());
        self.planned_outputs.borrow_mut().extend(outputs.map(|path| (path, info.step - 1)));
        if let Some(Lookup::Missed(Some((last, _)))) = &lookup {
            let _ = self.invalidate_editors(last, inputs, options);
        }
        let _ = self.invalidate_dependents(task.step, options);
        match (must_run, lookup) {
            _ if is_open.is_some() => Ending::Unsure(is_open.unwrap_or_default()),
            (Some(why), _) => Ending::Planned(why),
            (None, _) if let Some(why) = doubt => Ending::Unsure(why.into()),
            (None, Some(Lookup::Missed(Some((_, MissReason::Unsure(why)))))) => Ending::Unsure(why),
            (None, Some(Lookup::Missed(Some((_, miss))))) => Ending::Planned(miss.into_reason()),
            (None, Some(Lookup::Reusable(_))) => Ending::Unsure(uncertainty.unwrap_or_default()),
            (None, _) => Ending::Planned("it has not succeeded yet".into()),
        }
    }

    /// Replaces each part of the key that a planned step may still change with the last success's
    /// value. Returns the reason to show, if there is such a part.
    fn assume_no_change_upstream(&self, inputs: &mut Inputs) -> Option<String> {
        let planned = self.planned_outputs.borrow();
        let maker = |path: &Path| {
            path.ancestors()
                .find_map(|path| planned.get(path).copied())
                .filter(|index| *index + 1 != inputs.identity.number)
        };
        let of_sources = inputs.sources.paths.iter().find_map(|path| maker(path));
        let of_code =
            inputs.code.files.keys().find_map(|path| maker(&inputs.location.name_in_run(path)));
        let first = inputs.upstream.unknown.or(of_sources).or(of_code)?;
        if let Some(last) =
            self.journal.borrow_mut().history().successes_of(&inputs.identity.id).next()
        {
            let old = &last.key.declared;
            let new = &mut inputs.declared;
            for (is_open, old, new) in [
                (inputs.upstream.unknown.is_some(), &old.upstream, &mut new.upstream),
                (of_sources.is_some(), &old.sources, &mut new.sources),
                (of_code.is_some(), &old.code, &mut new.code),
            ] {
                if is_open {
                    new.clone_from(old);
                }
            }
        }
        Some(format!("it depends on what {} will make", name_of(&self.plan.steps[first])))
    }

    /// Waits for the task's lock. Returns the lock, and whether another run held it.
    async fn lock_task(
        &self,
        task: &Task<'_>,
        id: &str,
        info: &Arc<TaskInfo>,
    ) -> Result<(Option<File>, bool), Failure> {
        let Some(file) = self.journal.borrow().lock_file(id) else { return Ok((None, false)) };
        let is_taken = || matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        let must_wait = is_taken();
        if must_wait {
            let why =
                format!("Step {} waits for another run, which is at the same step", info.step);
            self.events.log(Some(info), Level::Info, &why);
            let wait = async {
                while is_taken() {
                    tokio::time::sleep(LOCK_POLL).await;
                }
            };
            let since = Instant::now();
            let waited = self.wait_paused(task, self.jobs.unless_stopped(wait)).await;
            task.waits.add(since);
            waited.ok_or_else(|| Failure::step("it was stopped"))?;
        }
        Ok((Some(file), must_wait))
    }

    fn warn_never_reused(&self, info: &Arc<TaskInfo>, why: &str) {
        self.events.log(
            Some(info),
            Level::Warn,
            &format!("Step {} is never up to date: {why}", info.step),
        );
    }
}

/// The file that a `sys_file` job overwrites if `overwrites` is set, or else the file that it
/// edits.
fn edited_file(job: &Job, overwrites: bool) -> Option<PathBuf> {
    let Action::File(edit) = &job.action else { return None };
    let cwd = paths::locate(&job.process.folder, job.process.cwd.as_deref().unwrap_or("."));
    (matches!(edit.change, Change::Write { .. }) == overwrites)
        .then(|| paths::locate(&cwd, &edit.path))
}
