//! The results and fingerprints of the steps that `--step` or `--tags` leaves out.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use playbook_format::yaml::Node;
use playbook_protocol::Value;

use super::lineage::{Fingerprint, name_of};
use crate::plan::Operation;
use crate::reuse::describe_files;
use crate::schedule::Scheduler;
use crate::schedule::branch::Finished;
use crate::schedule::task::{Completion, Ending, Task};
use crate::store::{Part, StoredOutputs, Success};

impl Scheduler<'_> {
    /// Completes a task that is left out with its result from an earlier run.
    pub(in crate::schedule) async fn load_earlier_result(&self, task: &Task<'_>) -> Completion {
        let (result, outdated) = if let Some(success) = self.current_success(task) {
            let index = task.step.number - 1;
            // Comparing keys takes time, and matters only upstream of a result that a chosen step
            // uses.
            let may_be_used = self
                .last_used_result
                .is_some_and(|last| index <= last || self.plan.waits_for(last, index));
            let outdated =
                if may_be_used { Box::pin(self.why_outdated(task, &success)).await } else { None };
            (success.result.value(), outdated)
        } else {
            let stored = self.journal.borrow_mut().result_of_version_1(&task.id());
            let why = stored
                .as_ref()
                .map(|_| "an older playbook made it, so it cannot be checked".into());
            (stored.and_then(|stored| stored.value()), why)
        };
        let fingerprint = Fingerprint {
            outdated: outdated.map(Into::into),
            ..self.left_out_fingerprint(task).await
        };
        let finished = result.map_or(Finished::Absent, |result: Value| {
            Finished::Ok(Node::from_value(task.step.span(), &result))
        });
        Completion { finished, passed: true, fork: None, fingerprint }
    }

    /// The fingerprint of a task that is left out. It covers the task's outputs as later steps will
    /// find them, which may differ from what its last success made.
    pub(in crate::schedule) async fn left_out_fingerprint(&self, task: &Task<'_>) -> Fingerprint {
        let Some(success) = self.current_success(task) else {
            let attempt = self.journal.borrow_mut().history().last_attempt(&task.id());
            return Fingerprint::of_label(&format!("left out after {attempt:?}"));
        };
        let Some(made) = success
            .outputs
            .as_ref()
            .filter(|_| self.before_selected.contains(&(task.step.number - 1)))
        else {
            return Fingerprint::of(success.fingerprint());
        };
        let paths = [&made.generated, &made.artifacts].map(|part| {
            self.items_of(part).unwrap_or_default().keys().map(PathBuf::from).collect::<Vec<_>>()
        });
        let digests = Arc::clone(&self.digests);
        let step = task.step.number;
        let described = self.blocking(move || {
            Ok(paths.map(|paths| {
                Part::from(describe_files(&paths, &digests, step).unwrap_or_default())
            }))
        });
        let [generated, artifacts] = described.await.unwrap_or_default();
        let outputs = Some(StoredOutputs { generated, artifacts, images: made.images.clone() });
        Fingerprint::of(Success { outputs, ..Success::clone(&success) }.fingerprint())
    }

    /// The task's last success, unless an attempt has started since.
    pub(super) fn current_success(&self, task: &Task<'_>) -> Option<Rc<Success>> {
        let mut journal = self.journal.borrow_mut();
        let id = task.id();
        let history = journal.history();
        history
            .successes_of(&id)
            .next()
            .filter(|last| !history.has_attempt_since(&id, last.began + 1))
            .cloned()
    }

    async fn why_outdated(&self, task: &Task<'_>, success: &Success) -> Option<String> {
        const UNKNOWN: &str = "only running it can tell what it would get now";
        let resolved = match self.resolve(task, &task.branch.resources).await {
            Ok(resolved) if resolved.is_known => resolved,
            Err(Ending::Skipped(why)) => return Some(why),
            _ => return Some(UNKNOWN.into()),
        };
        let Some(Operation::Job(action)) = &resolved.operation else { return None };
        let Ok(mut job) = resolved.job(action, self.plan, task.step) else {
            return Some(UNKNOWN.into());
        };
        if let Some(artifacts) = &mut job.keep.artifacts {
            let info = self.describe(task, Some(&resolved));
            let _ = self.artifact_destination(artifacts, task, &info).await;
        }
        if !self.find_environment(task, &resolved, &mut job).await {
            return Some(UNKNOWN.into());
        }
        let Ok(inputs) = self.inputs(task, &resolved, &job).await else {
            return Some(UNKNOWN.into());
        };
        match self.local_miss_reason(success, &inputs, &job).await {
            Some(miss) => Some(miss.into_reason()),
            None => inputs
                .upstream
                .outdated
                .map(|index| format!("{} is out of date too", name_of(&self.plan.steps[index]))),
        }
    }
}
