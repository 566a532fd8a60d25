//! Runs a task as a job: the reuse check and the attempts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use playbook_format::paths;
use playbook_format::spec::OnFailure;
use playbook_protocol::{Action, Cause, Failure, Fault, Hop, Job, Outcome, Query, Stdin, Value};

use super::artifacts::{Collector, Destination};
use super::job_handle::JobEnd;
use super::queue::Lane;
use super::reuse::{Fingerprint, Inputs, SuccessfulAttempt};
use super::task::{Ending, Task};
use super::{Scheduler, TaskInfo, TaskNote, UserInput};
use crate::plan::{ResolvedTask, plain_paths};

/// How long NFS may report a file as missing after another machine has created it.
const SHARED_FOLDER_LAG: Duration = Duration::from_mins(1);

impl Scheduler<'_> {
    /// Returns `None` if the run has halted while the task waited for its turn.
    pub(super) async fn run_job(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        action: &Action,
    ) -> Option<Ending> {
        self.try_job(task, info, resolved, action).await.unwrap_or_else(Some)
    }

    async fn try_job(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        action: &Action,
    ) -> Result<Option<Ending>, Ending> {
        let mut job = resolved.job(action, self.plan, task.step).map_err(Failure::from)?;
        let destination = match &mut job.keep.artifacts {
            Some(artifacts) => {
                Some(Box::new(Box::pin(self.artifact_destination(artifacts, task, info)).await?))
            }
            None => None,
        };
        let globs = &resolved.options.generates;
        self.outputs.borrow_mut().claim(
            self.plan,
            task.step,
            task.place(),
            globs,
            &info.parameters,
        )?;
        self.provide_environment(task, info, resolved, &mut job).await?;
        if task.step.may_have_environment() && !self.may_start(task.step) {
            return Ok(None);
        }
        let mut pending =
            Box::pin(self.decide(task, info, resolved, &job, destination.as_deref())).await?;
        let reserved = self.reserve_resources(task, info, resolved, &job).await;
        // A machine that cannot be reached is left to the attempts, if there may be several.
        if resolved.options.retry.0 == 0 {
            reserved?;
        }
        if task.waits.has_waited() {
            if !self.may_start(task.step) {
                return Ok(None);
            }
            // The task's files may have changed meanwhile.
            self.provide_environment(task, info, resolved, &mut job).await?;
            pending.inputs = Box::pin(self.inputs(task, resolved, &job)).await?;
        }
        let standing = Box::pin(self.standing_files(&pending, &resolved.options, &job)).await;
        task.is_transcribed.set(standing.upload.is_some());
        match Box::pin(self.attempts(
            task,
            info,
            resolved,
            &mut job,
            &pending.inputs,
            destination.as_deref(),
        ))
        .await
        {
            Ok(Some(attempt)) => {
                let fingerprint = Box::pin(self.record_success(
                    (task, pending.inputs),
                    standing,
                    &attempt,
                    resolved,
                    &job,
                    info,
                ))
                .await?;
                task.fingerprint.set(Some(fingerprint));
                Ok(Some(Ending::Returned(attempt.result, None)))
            }
            Err(_) if task.waits.is_withdrawn.get() => {
                let why = match info.queue {
                    Some(_) => "the run has stopped while it was queued",
                    None => "the run has stopped before it had a GPU",
                };
                self.end(task, info, Some(resolved), Ending::Skipped(why.into()));
                Ok(None)
            }
            unfinished => {
                if let Some(trial) =
                    task.trial().filter(|trial| trial.is_pruned() && unfinished.is_err())
                {
                    let digest = self.pruned_digest(task, &pending.inputs, &job);
                    return Ok(Some(trial.stopped(&pending.inputs.identity.id, digest)));
                }
                let digest = self.unfinished_digest(&pending.inputs, &job);
                task.fingerprint.set(Some(Fingerprint::of(digest)));
                unfinished.map(|_| Some(Ending::InBackground)).map_err(Ending::from)
            }
        }
    }

    /// Returns the attempt that has succeeded, or `None` once the task is ready in the background.
    async fn attempts(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &mut Job,
        inputs: &Inputs,
        destination: Option<&Destination>,
    ) -> Result<Option<SuccessfulAttempt>, Failure> {
        self.sweeps.borrow_mut().check_code(info, &job.action, &inputs.code)?;
        destination.map(Destination::check).transpose()?;
        job.process.merge_output = self.frontend.observer.merges_output();
        job.route.set_continues(self.builds_on_earlier_run);
        self.size_up_sweep(task, resolved, job);
        if info.is_interactive {
            job.process.stdin = self.frontend.input.map_or(Stdin::Empty, UserInput::offer);
            let is_terminal = matches!(job.process.stdin, Stdin::Terminal(_));
            if is_terminal {
                job.process.variables.insert(0, ("TERM".into(), self.plan.run().var("TERM")));
            }
        }
        self.invalidate_dependents(task.step, &resolved.options)?;
        if task.step.index() >= self.plan.finally {
            Box::pin(self.invalidate_undone(inputs, job)).await?;
        }
        self.events.task_start(info);

        let (retries, delay) =
            if self.plan.mode.shell { Default::default() } else { resolved.options.retry };
        let may_fail_late =
            resolved.options.declares_outputs() || resolved.options.on_failure == OnFailure::Expect;
        job.process.retried_task = (retries > 0 || may_fail_late).then_some(info.id);
        let mut attempt = 0;
        loop {
            attempt += 1;
            task.forget_metrics();
            let began = self.journal.borrow_mut().start_attempt(&inputs.identity.id)?;
            let Some(JobEnd { outcome, mut report }) =
                self.attempt(task, info, resolved, job, destination).await?
            else {
                return Ok(None);
            };
            self.frontend.observer.note(info, TaskNote::Images(&report.images));
            let modules = report.usage.as_ref().map_or(&[][..], |usage| &usage.modules);
            let is_one_version = self.sweeps.borrow_mut().check_loaded(info, job, modules);
            let agent_saw_success = outcome.is_ok();
            let outcome = if task.is_pruned() {
                Err(Failure::step("it was pruned"))
            } else {
                self.check_outcome(outcome, info, resolved, report.artifacts.as_ref()).await
            };
            let has_succeeded = outcome.is_ok() && is_one_version.is_ok();
            report.artifact_folders =
                report.artifacts.as_ref().map(|it| it.folders.clone()).unwrap_or_default();
            let delivered = self
                .deliver_artifacts(report.artifacts.take(), destination, has_succeeded, info)
                .await;
            if agent_saw_success && !(has_succeeded && delivered.is_ok()) {
                self.stop_descendants(job, info).await;
            }
            is_one_version?;
            let failure = match (outcome, delivered) {
                // A retry could not deliver its artifacts either.
                (outcome, Err(undelivered)) => {
                    return Err(with_undelivered(outcome.err(), undelivered));
                }
                (Ok(result), Ok(artifacts)) => {
                    return Ok(Some(SuccessfulAttempt { began, result, report, artifacts }));
                }
                (Err(failure), _) if self.jobs.is_stopping() || task.is_pruned() => {
                    return Err(failure);
                }
                (Err(failure), _) => failure,
            };
            if attempt > retries || !matches!(failure.fault, Fault::Step | Fault::System) {
                let tries = if attempt > 1 {
                    format!(", on attempt {attempt} of {}", u64::from(retries) + 1)
                } else {
                    String::new()
                };
                return Err(Failure { message: failure.message + &tries, ..failure });
            }
            let wait = if delay.is_zero() {
                String::new()
            } else {
                format!(" in {}", humantime::format_duration(delay))
            };
            self.events.retry(
                info,
                &format!(
                    "{}; attempt {} of {} follows{wait}",
                    failure.message,
                    attempt + 1,
                    u64::from(retries) + 1
                ),
            );
            if !delay.is_zero() {
                self.wait_paused(task, self.jobs.unless_stopped(tokio::time::sleep(delay))).await;
            }
        }
    }

    /// Tells Slurm how many of the step's tasks come at once, and lets enough come to fill a `pack`.
    fn size_up_sweep(&self, task: &Task<'_>, resolved: &ResolvedTask, job: &mut Job) {
        let Some(slurm) = job.route.slurm_mut() else { return };
        let (lane, mut slots) = self.slots_for(task.step);
        if let Some(pack) = slurm.pack.filter(|_| lane == Lane::Queued) {
            slots = slots.max(pack as usize);
            self.dispatcher.change(|queue| queue.widen(lane, slots));
        }
        let parallel = resolved.options.parallel.map_or(usize::MAX, |bound| bound.get() as usize);
        slurm.tasks_at_once = task.grid_size.min(slots).min(parallel);
    }

    /// Stops the processes left by an attempt that the agent reported as a success, but that the
    /// driver has failed afterwards.
    async fn stop_descendants(&self, job: &Job, info: &Arc<TaskInfo>) {
        let agent_outlives_job = !job.route.hops().any(Hop::ends_with_job);
        let mut query = Job { route: job.route.clone(), ..Job::query(Query::Noop) };
        query.set_folder(&job.process.folder);
        query.process.retried_task = job.process.retried_task;
        if agent_outlives_job
            && !self.jobs.is_stopping()
            && let Ok(handle) = self.jobs.start(query, info, None)
        {
            let _ = handle.end().await;
        }
    }

    /// Applies `on_failure: expect`, `generates` and any stop signal to an attempt's `outcome`.
    async fn check_outcome(
        &self,
        outcome: Outcome,
        info: &TaskInfo,
        resolved: &ResolvedTask,
        artifacts: Option<&Collector>,
    ) -> Outcome {
        let expects_failure = resolved.options.on_failure == OnFailure::Expect;
        let outcome = match outcome {
            _ if self.plan.mode.shell => outcome,
            Ok(_) if expects_failure => {
                Err(Failure::step("it succeeded, and `on_failure` expects it to fail"))
            }
            Err(failure) if expects_failure && failure.fault == Fault::Step => Ok(Value::Null),
            Ok(result) => self.check_generated(info, resolved, artifacts).await.map(|()| result),
            Err(failure) => Err(failure),
        };
        // A signalled step may not have finished its work, even if it exits with 0.
        if self.jobs.is_stopping() { Err(Failure::step("it was stopped")) } else { outcome }
    }

    /// Fails if a plain path in the step's `generates` is neither there nor among its `artifacts`.
    async fn check_generated(
        &self,
        info: &TaskInfo,
        resolved: &ResolvedTask,
        artifacts: Option<&Collector>,
    ) -> Result<(), Failure> {
        let options = &resolved.options;
        let step = &self.plan.steps[info.step - 1];
        let missing = || {
            plain_paths(&options.generates).find(|path| {
                let path = paths::locate(step.folder(), path);
                !path.exists() && !artifacts.is_some_and(|artifacts| artifacts.will_deliver(&path))
            })
        };
        let may_lag = self.plan.hops(step, options).any(|hop| hop.kind().shares_files());
        let deadline = Instant::now() + if may_lag { SHARED_FOLDER_LAG } else { Duration::ZERO };
        while missing().is_some() && Instant::now() < deadline && !self.jobs.is_stopping() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        let Some(path) = missing() else { return Ok(()) };
        let hint = if options.cwd.is_some() {
            "a path in `generates` starts from playbook's working directory, and not from the step's `cwd`"
        } else {
            "check the name; for a file that the step makes only sometimes, write a glob"
        };
        Err(Failure::step(format!("it did not make {path}, which it `generates`")).hint(hint))
    }

    /// Runs one attempt. Returns `None` once a background task is ready.
    async fn attempt(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &Job,
        destination: Option<&Destination>,
    ) -> Result<Option<JobEnd>, Failure> {
        if let Err(failure) = self.reserve_resources(task, info, resolved, job).await {
            return Ok(Some(JobEnd::failed(failure)));
        }
        let start = || {
            let job = self.old_pythons.borrow().reroute(job.clone());
            let handle = self.jobs.start(job, info, Some(&resolved.context))?;
            if task.is_transcribed.get() {
                self.jobs.transcribe(handle.id);
            }
            Ok::<_, Failure>(handle)
        };
        let mut handle = start()?;
        let mut end = self.follow(task, info, resolved, job, &mut handle).await?;
        if let Some(JobEnd {
            outcome: Err(Failure { cause: Some(Cause::OldPython(program)), message, .. }),
            ..
        }) = &end
            && matches!(job.action, Action::Python(_))
        {
            tracing::info!("Going through the plugin `interpreters`: {message}");
            let plugin =
                Box::pin(super::old_python::runner(task.step, program, &self.plan.policy)).await?;
            self.old_pythons.borrow_mut().learn(job, plugin);
            handle = start()?;
            end = self.follow(task, info, resolved, job, &mut handle).await?;
        }
        match (&mut end, &resolved.options.background) {
            (None, _) => {
                self.move_to_background(
                    task,
                    info,
                    handle,
                    destination,
                    resolved.options.on_failure,
                );
            }
            (Some(JobEnd { outcome: outcome @ Ok(_), .. }), Some(background))
                if background.ready.is_some() && !self.plan.mode.shell =>
            {
                *outcome = Err(Failure::step("it ended before it was ready")
                    .hint("a background step must stay in the foreground of its own script"));
            }
            _ => {}
        }
        Ok(end)
    }
}

/// The failure of a task whose artifacts could not be delivered. The task's `own` failure, if any,
/// stays the main message.
pub(super) fn with_undelivered(own: Option<Failure>, undelivered: Failure) -> Failure {
    let Some(mut failure) = own else { return undelivered };
    failure.hints.push(undelivered.message);
    failure.hints.extend(undelivered.hints);
    failure
}
