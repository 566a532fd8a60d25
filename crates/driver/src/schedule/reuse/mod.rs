//! Whether a task has to run, or has done just this work before.

mod borrow;
mod compare;
mod distant;
mod inputs;
mod lineage;
mod remember;
mod take_back;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use playbook_format::paths;
use playbook_format::spec::StepOptions;
use playbook_protocol::{Action, Change, Failure, Job, Level, Value};

use self::compare::{Lookup, Obstacle};
use self::distant::made_image;
pub use self::inputs::Inputs;
use self::lineage::name_of;
pub use self::lineage::{Lineage, Passing};
pub use self::remember::Succeeded;
use super::perform::{Ending, Task};
use super::{Schedule, TaskInfo};
use crate::plan::{ResolvedTask, plain_paths};
use crate::store::Success;

const LOCK_POLL: Duration = Duration::from_millis(50);

/// A task that is to run.
pub struct Due {
    pub inputs: Inputs,
    /// Two runs that made the same files at once could each record the other's as its own.
    _turn: Option<File>,
}

impl Schedule<'_> {
    /// Ends the task if it can be reused, or if this is a dry run.
    pub(super) async fn decide(
        &self,
        turn: &Task<'_>,
        run: &Arc<TaskInfo>,
        prepared: &ResolvedTask,
        job: &Job,
    ) -> Result<Due, Ending> {
        let (details, mut lock) = (&prepared.details, None);
        loop {
            let mut inputs = self.inputs(turn, prepared, job).await?;
            let ground = self.ground_to_run(&inputs, details, job, run);
            if self.options.dry {
                return Err(
                    Box::pin(self.foresee(turn, &mut inputs, ground, details, job, run)).await
                );
            }
            let missed = match ground {
                Some(_) => None,
                None => match Box::pin(self.find_success(&inputs, job, run)).await {
                    Lookup::Reusable(success) => {
                        return Err(self.reuse(turn, &success, &inputs, details));
                    }
                    Lookup::Missed(missed) => missed,
                },
            };
            if details.tracks_files() && lock.is_none() {
                let has_waited;
                (lock, has_waited) = self.take_turn_at(&inputs.task.id, run).await?;
                if lock.is_some() && (self.journal.borrow_mut().refresh() || has_waited) {
                    continue;
                }
            }
            if let Some((last, obstacle)) = missed {
                self.take_back_editors(&last, &inputs).map_err(Failure::from)?;
                let why = format!(
                    "Step {}{} runs again: {}",
                    run.step,
                    run.suffix(),
                    obstacle.into_reason()
                );
                self.events.log(None, Level::Info, &why);
            }
            self.rewritten.borrow_mut().extend(edited_file(job, true));
            return Ok(Due { inputs, _turn: lock });
        }
    }

    /// Why the task runs whatever its earlier successes are.
    fn ground_to_run(
        &self,
        inputs: &Inputs,
        details: &StepOptions,
        job: &Job,
        run: &Arc<TaskInfo>,
    ) -> Option<String> {
        let is_final = run.step > self.plan.finally;
        // What it left in the container is gone, and later steps may count on that.
        let is_in_reused = job.route.container().is_some_and(|container| container.reuse);
        if let Some(glob) = inputs.sources.unmatched.first() {
            let aside =
                if details.cwd.is_some() { " (globs do not start from its `cwd`)" } else { "" };
            let why = format!("`{glob}` of its `sources` matches nothing{aside}");
            if !self.options.dry {
                self.warn_never_reused(run, &why);
            }
            return Some(why);
        }
        let is_rewritten =
            edited_file(job, false).is_some_and(|path| self.rewritten.borrow().contains(&path));
        let grounds = [
            (self.plan.manner.shell || details.background.is_some(), "it is in the background"),
            (self.options.force, "--force is given"),
            (is_final && details.sources.is_empty(), "it is a step of `finally`"),
            (
                !details.tracks_files() && !self.options.resume,
                "it has no `sources` to be up to date with",
            ),
            (!details.tracks_files() && is_in_reused, "it is in a reused container"),
            (is_rewritten, "an earlier step writes its file anew"),
        ];
        grounds.into_iter().find(|(holds, _)| *holds).map(|(_, why)| why.into())
    }

    fn reuse(
        &self,
        turn: &Task<'_>,
        success: &Success,
        inputs: &Inputs,
        details: &StepOptions,
    ) -> Ending {
        let mut journal = self.journal.borrow_mut();
        let last = journal.last_known_success(&inputs.task.id).map(Success::passes_on);
        let has_changed = last != Some(success.passes_on());
        turn.passing.set(Some(Passing { has_changed, ..Passing::of(success.passes_on()) }));
        if success.task.id != inputs.task.id || !journal.history().is_latest(success) {
            journal.record(Success { task: inputs.task.clone(), ..success.clone() }, true);
        }
        let why = if details.tracks_files() {
            "it is up to date"
        } else {
            "it succeeded in an earlier run"
        };
        Ending::Returned(success.result.value().unwrap_or(Value::Null), Some(why))
    }

    /// How the task would end. What an earlier step is yet to make is taken to come out as before,
    /// and the answer is then only that the task may run.
    async fn foresee(
        &self,
        turn: &Task<'_>,
        inputs: &mut Inputs,
        ground: Option<String>,
        details: &StepOptions,
        job: &Job,
        run: &Arc<TaskInfo>,
    ) -> Ending {
        let doubt = self.assume_no_change_upstream(inputs);
        let is_cheap = inputs.place.is_here() && !matches!(job.action, Action::Deliver(_));
        let lookup = if ground.is_none() || is_cheap {
            Some(self.find_success(inputs, job, run).await)
        } else {
            None
        };
        // Without a result or declared outputs, a step passes on only its key, which is known by now.
        let is_foreseeable = |success: &Success| {
            doubt.is_none() && success.outputs.is_none() && success.result.is_null()
        };
        let passing = match &lookup {
            _ if details.background.is_some() => Passing::of(self.unfinished_digest(inputs, job)),
            Some(Lookup::Reusable(success)) if ground.is_none() && doubt.is_none() => {
                return self.reuse(turn, success, inputs, details);
            }
            Some(
                Lookup::Reusable(success) | Lookup::Missed(Some((success, Obstacle::Spoilt(_)))),
            ) if is_foreseeable(success) => Passing::of(success.passes_on()),
            Some(Lookup::Missed(None | Some((_, Obstacle::Changed(_)))))
                if !details.declares_outputs() =>
            {
                Passing { has_changed: true, ..Passing::word("another key") }
            }
            _ => Passing::default(),
        };
        turn.passing.set(Some(passing));
        self.rewritten.borrow_mut().extend(edited_file(job, true));
        self.remade.borrow_mut().extend(made_image(job));
        let plain = plain_paths(&details.generates).map(|path| paths::locate(".".as_ref(), path));
        let folder = job.keep.artifacts.as_ref().map(|artifacts| PathBuf::from(&artifacts.folder));
        let outputs = plain
            .chain(folder)
            .map(|path| inputs.place.relative(&path))
            .chain(inputs.generated.paths.iter().cloned());
        self.planned_outputs.borrow_mut().extend(outputs.map(|path| (path, run.step - 1)));
        if let Some(Lookup::Missed(Some((last, _)))) = &lookup {
            let _ = self.take_back_editors(last, inputs);
        }
        let _ = self.take_back_dependents(turn.step, details);
        match (ground, lookup) {
            (Some(why), _) => Ending::Planned(why),
            (None, Some(Lookup::Missed(Some((_, Obstacle::Unsure(why)))))) => Ending::Unsure(why),
            (None, Some(Lookup::Missed(Some((_, obstacle))))) => {
                Ending::Planned(obstacle.into_reason())
            }
            (None, Some(Lookup::Reusable(_))) => Ending::Unsure(doubt.unwrap_or_default()),
            (None, _) => Ending::Planned("it has not succeeded yet".into()),
        }
    }

    /// Puts the last success's value in the place of each part that a planned step may yet change, and says so.
    fn assume_no_change_upstream(&self, inputs: &mut Inputs) -> Option<String> {
        let planned = self.planned_outputs.borrow();
        let maker = |path: &Path| {
            path.ancestors()
                .find_map(|path| planned.get(path).copied())
                .filter(|index| *index + 1 != inputs.task.number)
        };
        let of_sources = inputs.sources.paths.iter().find_map(|path| maker(path));
        let of_code = inputs.code.files.keys().find_map(|path| maker(&inputs.place.relative(path)));
        let first = inputs.upstream.unknown.or(of_sources).or(of_code)?;
        if let Some(last) = self.journal.borrow_mut().history().successes_of(&inputs.task.id).next()
        {
            let (old, new) = (&last.key.declared, &mut inputs.declared);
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

    /// The lock on the task, and whether another run had it.
    async fn take_turn_at(
        &self,
        task: &str,
        run: &Arc<TaskInfo>,
    ) -> Result<(Option<File>, bool), Failure> {
        let Some(file) = self.journal.borrow().lock_file(task) else { return Ok((None, false)) };
        let is_taken = || matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        let must_wait = is_taken();
        if must_wait {
            let why = format!("Step {} waits for another run, which is at the same step", run.step);
            self.events.log(Some(run), Level::Info, &why);
            let wait = async {
                while is_taken() {
                    tokio::time::sleep(LOCK_POLL).await;
                }
            };
            self.jobs.unless_stopped(wait).await.ok_or_else(|| Failure::step("it was stopped"))?;
        }
        Ok((Some(file), must_wait))
    }

    fn warn_never_reused(&self, run: &Arc<TaskInfo>, why: &str) {
        self.events.log(
            Some(run),
            Level::Warn,
            &format!("Step {} is never up to date: {why}", run.step),
        );
    }
}

/// The file that `job` writes anew, or without `anew` the one that it edits.
fn edited_file(job: &Job, anew: bool) -> Option<PathBuf> {
    let Action::File(edit) = &job.action else { return None };
    let cwd = paths::locate(".".as_ref(), job.environment.cwd.as_deref().unwrap_or("."));
    (matches!(edit.change, Change::Write { .. }) == anew).then(|| paths::locate(&cwd, &edit.path))
}
