//! Passes a trial's metrics to the sampler, and stops the trial's tasks if the sampler says so.

use std::rc::Rc;

use playbook_format::diagnostic::count;
use playbook_protocol::{Digest, Value};

use super::{Trial, objective};
use crate::schedule::Scheduler;
use crate::schedule::job_handle::{JobHandle, JobUpdate};
use crate::schedule::task::{Ending, Task};

/// While more lines than this wait, the sampler is not asked. Nothing slows a step's metrics down.
const MAX_BACKLOG: usize = 1000;

impl Trial {
    pub fn is_pruned(&self) -> bool {
        self.pruned.borrow().is_some()
    }

    /// Notes that pruning has stopped the task `id`, whose inputs have this `digest`.
    pub fn stopped(&self, id: &str, digest: Digest) -> Ending {
        self.record.borrow_mut().stopped.insert(id.into(), digest.to_string());
        Ending::Pruned(self.pruned.borrow().clone().unwrap_or_default())
    }

    /// Prunes the trial again if an earlier run has stopped the task `id` with the same inputs.
    pub fn prune_as_before(&self, id: &str, digest: impl FnOnce() -> Digest) -> Option<Ending> {
        let earlier = self.earlier.as_ref().filter(|_| self.is_kept)?;
        if *earlier.stopped.get(id)? != digest().to_string() {
            return None;
        }
        self.recall_metrics();
        self.record.borrow_mut().stopped.clone_from(&earlier.stopped);
        self.pruned.send_replace(Some(super::recalled::PRUNED_EARLIER.into()));
        Some(Ending::Pruned(super::recalled::PRUNED_EARLIER.into()))
    }
}

impl Task<'_> {
    /// The innermost trial that the task belongs to. The steps of a group's `finally` belong to
    /// none, since they run for a pruned trial too.
    pub fn trial(&self) -> Option<&Rc<Trial>> {
        let trial = self.own_trial.as_ref().or(self.branch.search_trial.as_ref());
        trial.filter(|trial| trial.is_final || !self.step.is_final)
    }

    pub fn is_pruned(&self) -> bool {
        self.trial().is_some_and(|trial| trial.is_pruned())
    }

    /// Keeps what the task has logged so far from ranking its trial, since that attempt has failed.
    pub fn forget_metrics(&self) {
        if let Some(trial) = self.trial() {
            trial.curve.borrow_mut().forget(self.queued_as);
        }
    }

    /// How a task ends that comes after the pruning of its trial.
    pub fn skipped_by_pruning(&self) -> Option<Ending> {
        self.is_pruned().then(|| Ending::Skipped("its trial is pruned".into()))
    }
}

impl Scheduler<'_> {
    /// Waits for news of the task's job. Meanwhile, the job of a trial may be pruned.
    pub(in crate::schedule) async fn next_update(
        &self,
        task: &Task<'_>,
        handle: &mut JobHandle,
    ) -> JobUpdate {
        let Some(trial) = task.trial() else { return handle.update().await };
        self.jobs.watch(handle.id);
        let mut pruned = trial.pruned.subscribe();
        loop {
            let update = tokio::select! {
                biased;
                () = async { drop(pruned.wait_for(Option::is_some).await) } => None,
                update = handle.update() => Some(update),
            };
            match update {
                None => return JobUpdate::Ended(self.jobs.terminate(handle).await),
                Some(JobUpdate::Started) => self.note_start(&trial.search, trial.index),
                Some(JobUpdate::Metrics(line)) => {
                    Box::pin(self.pass_on(task, trial, &line, handle)).await;
                }
                Some(JobUpdate::LostMetrics) => {
                    if trial.search.metric.is_logged_by(self.plan, task.step) {
                        trial.curve.borrow_mut().lose_line(task.queued_as);
                    }
                }
                Some(other) => return other,
            }
        }
    }

    /// Gives the trial of a restored task the `lines` of metrics that the task once logged. The task
    /// has its result, so the sampler only learns from them.
    pub(in crate::schedule) async fn recall_curve(&self, task: &Task<'_>, lines: &[Value]) {
        let Some(trial) = task.trial() else { return };
        let number = trial.record.borrow().number;
        for line in lines {
            let (index, value) = self.add_to_curve(task, trial, line);
            trial.search.sampler.report(self, number, line, value, index).await;
        }
    }

    /// Returns how many values came before `line`, and the objective's value in it.
    fn add_to_curve(&self, task: &Task<'_>, trial: &Trial, line: &Value) -> (usize, Option<f64>) {
        let value = trial.search.metric.value_in(self.plan, task.step, line);
        let index = trial.curve.borrow().count();
        if let Some(value) = value {
            trial.curve.borrow_mut().add(task.queued_as, value);
        }
        (index, value)
    }

    /// Passes a line of metrics to the sampler, and prunes the trial if it says so.
    async fn pass_on(&self, task: &Task<'_>, trial: &Trial, line: &Value, handle: &JobHandle) {
        let name = &trial.search.spec.objective;
        let (index, value) = self.add_to_curve(task, trial, line);
        let number = trial.record.borrow().number;
        if handle.backlog() > MAX_BACKLOG {
            return;
        }
        let is_to_stop = trial.search.sampler.report(self, number, line, value, index).await;
        // A job that has ended meanwhile keeps its result.
        if is_to_stop && self.jobs.is_running(handle.id) {
            let why = value.map_or_else(String::new, |value| {
                let reports = count(index + 1, "report");
                format!(" at {name}={}, after {reports}", objective::rounded(value))
            });
            trial.pruned.send_replace(Some(format!("the sampler has stopped it{why}")));
        }
    }
}
