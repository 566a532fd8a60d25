//! Tells whether a trial of an earlier search was run with the code and inputs of this one.

use std::collections::BTreeMap;

use playbook_protocol::{Digest, Job};

use super::compare::MissReason;
use super::inputs::Inputs;
use crate::plan::{Operation, Step};
use crate::schedule::Scheduler;
use crate::schedule::task::Task;

impl Scheduler<'_> {
    /// The fingerprint of a task that pruning has stopped. Such a task has not told which values it
    /// read, so all count, except the number of trials: a longer search keeps its pruned trials.
    pub(in crate::schedule) fn pruned_digest(
        &self,
        task: &Task<'_>,
        inputs: &Inputs,
        job: &Job,
    ) -> Digest {
        let steps = self.plan.with_groups(task.step);
        let ignored: Vec<_> = steps.flat_map(Step::trial_count_variables).collect();
        self.digest_without(&ignored, inputs, job)
    }

    /// Whether the task's key is known to differ from the one that it last ran with. `stopped` has
    /// the digests of the tasks that were pruned, which have left no success.
    pub(in crate::schedule) async fn has_changed(
        &self,
        task: &Task<'_>,
        stopped: &BTreeMap<String, String>,
    ) -> bool {
        let Ok(resolved) = self.resolve(task, &task.branch.resources).await else { return false };
        let Some(Operation::Job(action)) = &resolved.operation else { return false };
        let Ok(mut job) = resolved.job(action, self.plan, task.step) else { return false };
        if let Some(artifacts) = &mut job.keep.artifacts {
            let info = self.describe(task, Some(&resolved));
            let _ = self.artifact_destination(artifacts, task, &info).await;
        }
        // The search is about to run trials, which need the environment too.
        if task.step.may_have_environment() {
            let info = self.describe(task, Some(&resolved));
            if self.provide_environment(task, &info, &resolved, &mut job).await.is_err() {
                return false;
            }
        }
        let Ok(inputs) = self.inputs(task, &resolved, &job).await else { return false };
        if let Some(digest) = stopped.get(&inputs.identity.id) {
            return *digest != self.pruned_digest(task, &inputs, &job).to_string();
        }
        let Some(success) = self.current_success(task) else { return false };
        let miss = self.local_miss_reason(&success, &inputs, &job).await;
        matches!(miss, Some(MissReason::Changed(_)))
    }
}
