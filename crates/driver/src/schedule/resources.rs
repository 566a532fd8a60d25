//! Makes a task wait for its `resources`: in the queue for cores and memory, and at its agent for
//! GPUs.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use playbook_format::diagnostic::bytes;
use playbook_protocol::{Cpus, Failure, Job, Level, Resources, Signal};

use super::job_handle::{JobEnd, JobHandle, JobUpdate};
use super::pools::Machine;
use super::queue::Request;
use super::task::Task;
use super::{Scheduler, TaskInfo};
use crate::plan::ResolvedTask;

/// How often a task that waits for a GPU checks whether a failure has halted the run.
const HALT_POLL: Duration = Duration::from_millis(100);
/// The same for a task in a cluster's queue, of which there may be thousands.
const QUEUED_HALT_POLL: Duration = Duration::from_secs(1);

/// How a task's waits for other tasks have gone.
#[derive(Default)]
pub struct Waits {
    /// The time that the task has waited, which is no part of its duration.
    time: Cell<Option<Duration>>,
    /// The time that the task's environment has taken, which is no part of its duration either.
    left_out: Cell<Duration>,
    has_reserved: Cell<bool>,
    /// Whether an attempt has ended. Such a task counts as running, and finishes after a halt.
    has_run: Cell<bool>,
    /// Whether the run has halted while the task's first job waited at its agent.
    pub is_withdrawn: Cell<bool>,
}

impl Waits {
    /// Counts a wait that began at `since` and has just ended.
    pub fn add(&self, since: Instant) {
        self.time.set(Some(self.time.get().unwrap_or_default() + since.elapsed()));
    }

    pub fn leave_out(&self, since: Instant) {
        self.left_out.set(self.left_out.get() + since.elapsed());
    }

    pub fn time(&self) -> Duration {
        self.time.get().unwrap_or_default() + self.left_out.get()
    }

    pub fn has_waited(&self) -> bool {
        self.time.get().is_some()
    }
}

impl Scheduler<'_> {
    /// Waits until the task has its cores, its memory and its turn under `parallel`, unless it has
    /// had them before. Fails if the task's machine cannot be measured.
    pub(super) async fn reserve_resources(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &Job,
    ) -> Result<(), Failure> {
        let wanted = resolved.options.resources;
        let parallel = resolved.options.parallel.map(|bound| bound.get() as usize);
        if task.waits.has_reserved.get() || wanted.is_empty() && parallel.is_none() {
            return Ok(());
        }
        let machine = if wanted.is_empty() {
            None
        } else {
            Box::pin(self.machine_of(&job.route, info)).await?
        };
        let amounts = machine.as_ref().map(|machine| (machine.pool, wanted.into()));
        let since = Instant::now();
        if self.reserve(task, Some(Request { amounts, parallel })).await {
            task.waits.add(since);
        }
        task.waits.has_reserved.set(true);
        if let Some(machine) = machine.filter(|_| self.may_start(task.step)) {
            self.warn_if_too_large(wanted, &machine, info);
        }
        Ok(())
    }

    fn warn_if_too_large(&self, wanted: Resources, machine: &Machine, info: &TaskInfo) {
        let available = self.dispatcher.queue.borrow().available(machine.pool);
        let cpus = Cpus { thousandths: available.cpus };
        let (asked, offered) = if wanted.cpus > cpus {
            (format!("`cpus: {}`", wanted.cpus), cpus.to_string())
        } else if wanted.memory > available.memory {
            // A machine's memory is no round number, and would be shown in bytes.
            (format!("`memory: {}`", bytes(wanted.memory)), bytes(available.memory >> 20 << 20))
        } else {
            return;
        };
        let aside = if self.jobs.has_background() { " beside the background steps" } else { "" };
        let warning = format!(
            "Step {} asks for {asked}, and the pool of {} has {offered}{aside}, so it runs alone",
            info.step, machine.name
        );
        if self.warned.borrow_mut().insert(warning.clone()) {
            self.events.log(None, Level::Warn, &warning);
        }
    }

    /// Waits for the task's job to end, or returns `None` once the job is ready in the background.
    pub(super) async fn follow(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &Job,
        handle: &mut JobHandle,
    ) -> Result<Option<JobEnd>, Failure> {
        loop {
            let mut update = self.next_update(task, handle).await;
            if matches!(update, JobUpdate::Blocked) {
                let waited = match info.queue {
                    Some(_) => Box::pin(self.wait_in_queue(task, handle)).await,
                    None => Box::pin(self.wait_at_agent(task, info, resolved, job, handle)).await,
                };
                if waited.is_err() {
                    self.jobs.signal(handle.id, Signal::Terminate);
                    while handle.next().await.is_none() {}
                }
                update = waited?;
            }
            match update {
                JobUpdate::Blocked
                | JobUpdate::Started
                | JobUpdate::Metrics(_)
                | JobUpdate::LostMetrics => {}
                JobUpdate::Unblocked => self.jobs.proceed(handle.id),
                JobUpdate::Ready => return Ok(None),
                JobUpdate::Ended(end) => {
                    task.waits.has_run.set(true);
                    return Ok(Some(end));
                }
            }
        }
    }

    /// Does without the task's slot, cores and memory until its blocked job has news, and returns
    /// that news. Fails if the job must not go on.
    async fn wait_at_agent(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &Job,
        handle: &mut JobHandle,
    ) -> Result<JobUpdate, Failure> {
        let since = Instant::now();
        if let Some(id) = task.queued_as {
            self.dispatcher.change(|queue| queue.block(id));
        }
        let update = loop {
            match tokio::time::timeout(HALT_POLL, handle.update()).await {
                Ok(update) => break update,
                Err(_) => self.withdraw_if_halted(task)?,
            }
        };
        self.reserve(task, None).await;
        task.waits.add(since);
        if matches!(update, JobUpdate::Unblocked) {
            self.withdraw_if_halted(task)?;
            self.check_code_again(task, info, resolved, job).await?;
        }
        Ok(update)
    }

    /// Returns the next news of a job that waits in a cluster's queue, or fails if the job must not
    /// start. The task keeps its slot, which limits the length of that queue.
    async fn wait_in_queue(
        &self,
        task: &Task<'_>,
        handle: &mut JobHandle,
    ) -> Result<JobUpdate, Failure> {
        while !task.is_pruned() {
            let update = tokio::time::timeout(QUEUED_HALT_POLL, handle.update()).await.ok();
            if matches!(update, None | Some(JobUpdate::Unblocked)) {
                self.withdraw_if_halted(task)?;
            }
            if let Some(update) = update {
                return Ok(update);
            }
        }
        Ok(JobUpdate::Ended(self.jobs.terminate(handle).await))
    }

    /// Fails if the run has halted before the task's first attempt could start.
    fn withdraw_if_halted(&self, task: &Task<'_>) -> Result<(), Failure> {
        if task.waits.has_run.get() || self.may_start(task.step) || self.jobs.is_stopping() {
            return Ok(());
        }
        task.waits.is_withdrawn.set(true);
        Err(Failure::step("it was stopped"))
    }
}
