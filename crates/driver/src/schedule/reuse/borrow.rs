//! What the steps that `--step` or `--tags` leaves out give to the others: results, and files.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use playbook_format::yaml::Node;
use playbook_protocol::Value;

use super::lineage::{Passing, name_of};
use crate::plan::Operation;
use crate::reuse::describe_files;
use crate::schedule::Schedule;
use crate::schedule::branch::Finished;
use crate::schedule::perform::{Ending, Performed, Task};
use crate::store::{Outputs, Part, Success};

impl Schedule<'_> {
    pub(in crate::schedule) async fn recall(&self, turn: &Task<'_>) -> Performed {
        let (result, outdated) = if let Some(success) = self.standing_success(turn) {
            let index = turn.step.number - 1;
            // Comparing costs time, and matters only on the way to a result that is used.
            let may_be_used = self
                .last_borrowed
                .is_some_and(|last| index <= last || self.plan.waits_for(last, index));
            let outdated =
                if may_be_used { Box::pin(self.why_outdated(turn, &success)).await } else { None };
            (success.result.value(), outdated)
        } else {
            let stored = self.journal.borrow_mut().result_of_version_1(&turn.key());
            let why = stored
                .as_ref()
                .map(|_| "an older playbook made it, so it cannot be checked".into());
            (stored.and_then(|stored| stored.value()), why)
        };
        let passing =
            Passing { outdated: outdated.map(Into::into), ..self.left_behind(turn).await };
        let finished = result.map_or(Finished::Absent, |result: Value| {
            Finished::Ok(Node::from_value(turn.step.span(), &result))
        });
        Performed { finished, passed: true, fork: None, passing }
    }

    /// What a task passes on that is left out. The later steps find its files as they are now, which
    /// may not be as its last success made them.
    pub(in crate::schedule) async fn left_behind(&self, turn: &Task<'_>) -> Passing {
        let Some(success) = self.standing_success(turn) else {
            let attempt = self.journal.borrow_mut().history().last_attempt(&turn.key());
            return Passing::word(&format!("left out after {attempt:?}"));
        };
        let Some(made) = success
            .outputs
            .as_ref()
            .filter(|_| self.before_chosen.contains(&(turn.step.number - 1)))
        else {
            return Passing::of(success.passes_on());
        };
        let paths = [&made.generated, &made.artifacts].map(|part| {
            self.items_of(part).unwrap_or_default().keys().map(PathBuf::from).collect::<Vec<_>>()
        });
        let (digests, step) = (Arc::clone(&self.digests), turn.step.number);
        let described = self.blocking(move || {
            Ok(paths.map(|paths| {
                Part::from(describe_files(&paths, &digests, step).unwrap_or_default())
            }))
        });
        let [generated, artifacts] = described.await.unwrap_or_default();
        let outputs = Some(Outputs { generated, artifacts, images: made.images.clone() });
        Passing::of(Success { outputs, ..Success::clone(&success) }.passes_on())
    }

    /// The task's last success, unless an attempt has started since.
    fn standing_success(&self, turn: &Task<'_>) -> Option<Rc<Success>> {
        let (mut journal, task) = (self.journal.borrow_mut(), turn.key());
        let history = journal.history();
        history
            .successes_of(&task)
            .next()
            .filter(|last| !history.has_attempt_since(&task, last.began + 1))
            .cloned()
    }

    async fn why_outdated(&self, turn: &Task<'_>, success: &Success) -> Option<String> {
        const UNKNOWN: &str = "only running it can tell what it would get now";
        let prepared = match self.prepare(turn, &turn.branch.resources).await {
            Ok(prepared) if prepared.is_known => prepared,
            Err(Ending::Skipped(why)) => return Some(why),
            _ => return Some(UNKNOWN.into()),
        };
        let Some(Operation::Job(action)) = &prepared.task else { return None };
        let Ok(mut job) = prepared.job(action, self.plan, turn.step) else {
            return Some(UNKNOWN.into());
        };
        if let Some(artifacts) = &mut job.keep.artifacts {
            let run = self.describe(turn, Some(&prepared));
            let _ = self.place_artifacts(artifacts, turn, &run).await;
        }
        let Ok(inputs) = self.inputs(turn, &prepared, &job).await else {
            return Some(UNKNOWN.into());
        };
        match self.local_obstacle(success, &inputs, &job).await {
            Some(obstacle) => Some(obstacle.into_reason()),
            None => inputs
                .upstream
                .outdated
                .map(|index| format!("{} is out of date too", name_of(&self.plan.steps[index]))),
        }
    }
}
