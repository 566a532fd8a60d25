//! The results that `--step` borrows from steps that it does not run.

use std::rc::Rc;

use playbook_wire::Value;

use super::lineage::{Passing, name_of};
use crate::journal::Success;
use crate::plan::Task;
use crate::schedule::Schedule;
use crate::schedule::branch::Finished;
use crate::schedule::perform::{Ending, Performed, Turn};
use crate::yaml::Node;

impl Schedule<'_> {
    pub(in crate::schedule) async fn recall(&self, turn: &Turn<'_>) -> Performed {
        let (result, passing) = match self.standing_success(turn) {
            Some(success) => {
                // Comparing costs time, and matters only on the way to a result that is used.
                let may_be_used = self.last_borrowed.is_some_and(|last| {
                    turn.step.number - 1 <= last || self.plan.waits_for(last, turn.step.number - 1)
                });
                let outdated = if may_be_used {
                    Box::pin(self.why_outdated(turn, &success)).await
                } else {
                    None
                };
                (
                    success.result.value(),
                    Passing {
                        outdated: outdated.map(Into::into),
                        ..Passing::of(success.passes_on())
                    },
                )
            }
            None => {
                let result = self
                    .journal
                    .borrow_mut()
                    .result_of_version_1(&turn.key())
                    .and_then(|stored| stored.value());
                let outdated = result
                    .as_ref()
                    .map(|_| "an older playbook made it, so it cannot be checked".into());
                (result, Passing { outdated, ..Passing::word("absent") })
            }
        };
        let finished = result.map_or(Finished::Absent, |result: Value| {
            Finished::Ok(Node::from_value(turn.step.span(), &result))
        });
        Performed { finished, passed: true, fork: None, passing }
    }

    /// The task's last success, unless an attempt has started since.
    pub(in crate::schedule) fn standing_success(&self, turn: &Turn<'_>) -> Option<Rc<Success>> {
        let (mut journal, task) = (self.journal.borrow_mut(), turn.key());
        let history = journal.history();
        history
            .successes_of(&task)
            .next()
            .filter(|last| !history.has_attempt_since(&task, last.began + 1))
            .cloned()
    }

    async fn why_outdated(&self, turn: &Turn<'_>, success: &Success) -> Option<String> {
        const UNKNOWN: &str = "only running it can tell what it would get now";
        let prepared = match self.prepare(turn, &turn.branch.resources).await {
            Ok(prepared) if prepared.is_known => prepared,
            Err(Ending::Skipped(why)) => return Some(why),
            _ => return Some(UNKNOWN.into()),
        };
        let Some(Task::Job(action)) = &prepared.task else { return None };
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
