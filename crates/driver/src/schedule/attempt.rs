//! A run that is a job: whether it is needed, its attempts, and its life in the background.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use playbook_format::paths;
use playbook_format::spec::OnFailure;
use playbook_protocol::{
    Action, Cause, Failure, Fault, Hop, Job, Outcome, Query, Signal, Stdin, Value,
};

use super::artifacts::{Collector, Destination};
use super::jobs::{Finish, Ticket};
use super::perform::{Ending, Task};
use super::reuse::{Inputs, Passing, Succeeded};
use super::{Schedule, Status, TaskInfo, TaskRecord, UserInput};
use crate::plan::{ResolvedTask, plain_paths};

/// How long NFS may go on saying that a file is missing after another machine has made it.
const SHARED_FOLDER_LAG: Duration = Duration::from_mins(1);

/// A step that counts as done, and still runs.
pub struct InBackground {
    ticket: Ticket,
    destination: Option<Destination>,
    run: Arc<TaskInfo>,
    began: Instant,
    on_failure: OnFailure,
    /// Its branch's.
    failed: Rc<RefCell<HashSet<usize>>>,
}

impl Schedule<'_> {
    pub(super) async fn run_job(
        &self,
        turn: &Task<'_>,
        run: &Arc<TaskInfo>,
        prepared: &ResolvedTask,
        action: &Action,
    ) -> Ending {
        self.try_job(turn, run, prepared, action).await.unwrap_or_else(|ending| ending)
    }

    async fn try_job(
        &self,
        turn: &Task<'_>,
        run: &Arc<TaskInfo>,
        prepared: &ResolvedTask,
        action: &Action,
    ) -> Result<Ending, Ending> {
        let mut job = prepared.job(action, self.plan, turn.step).map_err(Failure::from)?;
        let destination = match &mut job.keep.artifacts {
            Some(artifacts) => {
                Some(Box::new(Box::pin(self.place_artifacts(artifacts, turn, run)).await?))
            }
            None => None,
        };
        self.sweeps.borrow_mut().claim_outputs(run, &prepared.details.generates)?;
        let due = Box::pin(self.decide(turn, run, prepared, &job)).await?;
        match Box::pin(self.attempts(
            turn,
            run,
            prepared,
            &mut job,
            &due.inputs,
            destination.as_deref(),
        ))
        .await
        {
            Ok(Some(attempt)) => {
                let passing =
                    Box::pin(self.remember(due.inputs, &attempt, prepared, &job, run)).await;
                turn.passing.set(Some(passing));
                Ok(Ending::Returned(attempt.result, None))
            }
            unfinished => {
                turn.passing.set(Some(Passing::of(self.unfinished_digest(&due.inputs, &job))));
                unfinished.map(|_| Ending::InBackground).map_err(Ending::from)
            }
        }
    }

    /// Returns the attempt that has succeeded, or `None` once the task is ready in the background.
    async fn attempts(
        &self,
        turn: &Task<'_>,
        run: &Arc<TaskInfo>,
        prepared: &ResolvedTask,
        job: &mut Job,
        inputs: &Inputs,
        destination: Option<&Destination>,
    ) -> Result<Option<Succeeded>, Failure> {
        self.sweeps.borrow_mut().check_code(run, &job.action, &inputs.code)?;
        destination.map(Destination::check).transpose()?;
        job.environment.merge_output = self.frontend.observer.merges_output();
        job.route.set_continues(self.recalls);
        if run.is_interactive {
            job.environment.stdin = self.frontend.input.map_or(Stdin::Empty, UserInput::offer);
            let is_terminal = matches!(job.environment.stdin, Stdin::Terminal(_));
            job.environment
                .variables
                .splice(..0, is_terminal.then(|| ("TERM".into(), self.plan.run().var("TERM"))));
        }
        self.take_back_dependents(turn.step, &prepared.details)?;
        self.events.task_start(run);

        let (retries, delay) =
            if self.plan.manner.shell { Default::default() } else { prepared.details.retry };
        let may_fail_late =
            prepared.details.declares_outputs() || prepared.details.on_failure == OnFailure::Expect;
        job.environment.retried_task = (retries > 0 || may_fail_late).then_some(run.id);
        let mut attempt = 0;
        loop {
            attempt += 1;
            let began = self.journal.borrow_mut().start_attempt(&inputs.task.id)?;
            let Some((outcome, mut learned)) =
                self.attempt(turn, run, prepared, job.clone(), destination).await?
            else {
                return Ok(None);
            };
            let modules = learned.usage.as_ref().map_or(&[][..], |usage| &usage.modules);
            let is_one_version = self.sweeps.borrow_mut().check_loaded(run, &job.action, modules);
            let has_ended_well = outcome.is_ok();
            let outcome = self.judge(outcome, run, prepared, learned.artifacts.as_ref()).await;
            let has_succeeded = outcome.is_ok() && is_one_version.is_ok();
            let delivered = self
                .deliver_artifacts(learned.artifacts.take(), destination, has_succeeded, run)
                .await;
            if has_ended_well && !(has_succeeded && delivered.is_ok()) {
                self.stop_descendants(job, run).await;
            }
            is_one_version?;
            let failure = match (outcome, delivered) {
                // Another attempt would meet the same obstacle.
                (outcome, Err(undelivered)) => {
                    return Err(with_undelivered(outcome.err(), undelivered));
                }
                (Ok(result), Ok(artifacts)) => {
                    return Ok(Some(Succeeded { began, result, learned, artifacts }));
                }
                (Err(failure), _) if self.jobs.is_stopping() => return Err(failure),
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
                run,
                &format!(
                    "{}; attempt {} of {} follows{wait}",
                    failure.message,
                    attempt + 1,
                    u64::from(retries) + 1
                ),
            );
            self.jobs.unless_stopped(tokio::time::sleep(delay)).await;
        }
    }

    /// Call this after an attempt that its agent took for a success, and that has failed since.
    async fn stop_descendants(&self, job: &Job, run: &Arc<TaskInfo>) {
        let outlasts = !job.route.hops().any(Hop::ends_with_job);
        let mut errand = Job { route: job.route.clone(), ..Job::query(Query::Noop) };
        errand.environment.retried_task = job.environment.retried_task;
        if outlasts
            && !self.jobs.is_stopping()
            && let Ok(ticket) = self.jobs.start(errand, run, None)
        {
            let _ = ticket.end().await;
        }
    }

    /// What an attempt's `outcome` means for the step.
    async fn judge(
        &self,
        outcome: Outcome,
        run: &TaskInfo,
        prepared: &ResolvedTask,
        artifacts: Option<&Collector>,
    ) -> Outcome {
        let expects_failure = prepared.details.on_failure == OnFailure::Expect;
        let outcome = match outcome {
            _ if self.plan.manner.shell => outcome,
            Ok(_) if expects_failure => {
                Err(Failure::step("it succeeded, and `on_failure` expects it to fail"))
            }
            Err(failure) if expects_failure && failure.fault == Fault::Step => Ok(Value::Null),
            Ok(result) => self.check_generated(run, prepared, artifacts).await.map(|()| result),
            Err(failure) => Err(failure),
        };
        // What a step did on a signal is not its whole work, whatever it says.
        if self.jobs.is_stopping() { Err(Failure::step("it was stopped")) } else { outcome }
    }

    /// Fails if a plain path in the step's `generates` is neither there nor among its `artifacts`.
    async fn check_generated(
        &self,
        run: &TaskInfo,
        prepared: &ResolvedTask,
        artifacts: Option<&Collector>,
    ) -> Result<(), Failure> {
        let details = &prepared.details;
        let missing = || {
            plain_paths(&details.generates).find(|path| {
                let path = paths::locate(".".as_ref(), path);
                !path.exists() && !artifacts.is_some_and(|artifacts| artifacts.brings(&path))
            })
        };
        let step = &self.plan.steps[run.step - 1];
        let may_lag = self.plan.hops(step, details).any(|hop| hop.kind().shares_files());
        let deadline = Instant::now() + if may_lag { SHARED_FOLDER_LAG } else { Duration::ZERO };
        while missing().is_some() && Instant::now() < deadline && !self.jobs.is_stopping() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        let Some(path) = missing() else { return Ok(()) };
        let hint = if details.cwd.is_some() {
            "a path in `generates` starts from playbook's working directory, and not from the step's `cwd`"
        } else {
            "check the name; for a file that the step makes only sometimes, write a glob"
        };
        Err(Failure::step(format!("it did not make {path}, which it `generates`")).hint(hint))
    }

    /// `None` once it is ready in the background.
    async fn attempt(
        &self,
        turn: &Task<'_>,
        run: &Arc<TaskInfo>,
        prepared: &ResolvedTask,
        job: Job,
        destination: Option<&Destination>,
    ) -> Result<Option<Finish>, Failure> {
        let is_python = matches!(job.action, Action::Python(_));
        let again = is_python.then(|| job.clone());
        let start = |job| {
            self.jobs.start(self.old_pythons.borrow().reroute(job), run, Some(&prepared.context))
        };
        let mut ticket = start(job)?;
        let mut finish = ticket.next().await;
        if let (
            Some((Err(Failure { cause: Some(Cause::OldPython(program)), message, .. }), _)),
            Some(job),
        ) = (&finish, again)
        {
            tracing::info!("Going through the plugin `interpreters`: {message}");
            let plugin =
                Box::pin(super::old_python::runner(turn.step, program, &self.plan.policy)).await?;
            self.old_pythons.borrow_mut().learn(&job, plugin);
            ticket = start(job)?;
            finish = ticket.next().await;
        }
        match (&mut finish, &prepared.details.background) {
            (None, _) => {
                self.in_background.send_modify(|count| *count += 1);
                self.last_in_background.set(Some(Instant::now()));
                let _ = self.background.send(InBackground {
                    ticket,
                    destination: destination.cloned(),
                    run: Arc::clone(run),
                    began: turn.began,
                    on_failure: prepared.details.on_failure,
                    failed: Rc::clone(&turn.branch.failed_since),
                });
            }
            (Some((outcome @ Ok(_), _)), Some(background))
                if background.ready.is_some() && !self.plan.manner.shell =>
            {
                *outcome = Err(Failure::step("it ended before it was ready")
                    .hint("a background step must stay in the foreground of its own script"));
            }
            _ => {}
        }
        Ok(finish)
    }

    pub(super) async fn watch_background(
        &self,
        InBackground { ticket, destination, run, began, on_failure, failed }: InBackground,
    ) {
        let (outcome, learned) = ticket.end().await;
        let mut failure = outcome.err().filter(|_| !self.is_closing.get());
        let delivered = self
            .deliver_artifacts(learned.artifacts, destination.as_ref(), failure.is_none(), &run)
            .await;
        let is_undelivered = delivered.is_err();
        if let Err(undelivered) = delivered {
            failure = Some(with_undelivered(failure, undelivered));
        }
        let mut record = TaskRecord::new(&run, began);
        if let Some(Ending::Failed(mut error, cause)) = failure.map(Ending::from) {
            error.message = format!("in the background, {}", error.message);
            failed.borrow_mut().insert(run.step - 1);
            let fault = error.fault.unwrap_or(Fault::Step);
            self.blame(&mut record, error, cause, on_failure);
            // The signal that closes a run is no excuse for lost artifacts.
            if is_undelivered && self.is_closing.get() && on_failure == OnFailure::Stop {
                record.status = Status::Failed(fault);
            }
        }
        // The steps that count on it might wait for ever. Those of `finally` get their turn.
        let stops = matches!(record.status, Status::Failed(_))
            && !self.options.keep_going
            && !self.in_finally.get();
        self.conclude(record);
        if stops {
            self.jobs.stop(Signal::Terminate);
        }
        self.in_background.send_modify(|count| *count -= 1);
    }
}

/// The failure of a step whose artifacts could not be delivered. Its `own` failure comes first.
fn with_undelivered(own: Option<Failure>, undelivered: Failure) -> Failure {
    let Some(mut failure) = own else { return undelivered };
    failure.hints.push(undelivered.message);
    failure.hints.extend(undelivered.hints);
    failure
}
