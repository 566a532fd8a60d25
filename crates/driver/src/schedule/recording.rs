//! What is told and kept of a run of a step.

use std::sync::Arc;
use std::time::Instant;

use playbook_format::diagnostic::{Diagnostic, count, shorten};
use playbook_format::spec::OnFailure;
use playbook_format::yaml::Node;
use playbook_protocol::{Cause, Fault, Hop, Level, Value};

use super::branch::Finished;
use super::perform::{Ending, Performed, Task};
use super::reuse::Passing;
use super::{Schedule, Status, TaskInfo, TaskRecord};
use crate::plan::ResolvedTask;

impl Schedule<'_> {
    pub(super) fn describe(&self, turn: &Task, prepared: Option<&ResolvedTask>) -> Arc<TaskInfo> {
        let Task { step, branch, .. } = *turn;
        let details = prepared.map_or(step.details(), |prepared| &prepared.details);
        let label = step.label(details);
        self.begun.set(self.begun.get() + 1);
        let mask = self.plan.run().mask();
        let in_sweep = turn.has_company || branch.has_company;
        Arc::new(TaskInfo {
            id: self.begun.get(),
            step: step.number,
            tag: shorten(step.id().unwrap_or(&label), 30).into(),
            label,
            is_named: details.name.is_some() || step.id().is_some(),
            parameters: branch
                .parameters
                .iter()
                .chain(&turn.own)
                .map(|entry| mask.entry(entry))
                .collect(),
            span: step.span().clone(),
            image: self.plan.container(step, details).map(|container| container.image.clone()),
            host: self.plan.hops(step, details).find_map(Hop::host).map(Into::into),
            queue: self.plan.hops(step, details).map(Hop::kind).find(|kind| kind.has_queue()),
            callee: step.callee().filter(|_| !self.plan.manner.shell).map(Into::into),
            has_company: in_sweep && self.slots_for(step).1 > 1 || details.background.is_some(),
            is_interactive: prepared.is_some_and(|prepared| prepared.is_interactive(self.plan)),
        })
    }

    pub(super) fn end(
        &self,
        turn: &Task,
        run: &Arc<TaskInfo>,
        prepared: Option<&ResolvedTask>,
        ending: Ending,
    ) -> Performed {
        let details =
            Arc::clone(prepared.map_or(turn.step.details(), |prepared| &prepared.details));
        let null = || Node::from_value(turn.step.span(), &Value::Null);
        let mut record = TaskRecord::new(run, turn.began);
        record.context =
            prepared.filter(|_| self.options.dry).map(|prepared| prepared.context.clone());
        let passing = turn.passing.take().unwrap_or_else(|| match ending {
            Ending::Returned(..) | Ending::InBackground => Passing::word("ok"),
            Ending::Skipped(_) => Passing::word("skipped"),
            Ending::Failed(..) => Passing::word("failed"),
            Ending::Planned(_) | Ending::Unsure(_) => Passing::default(),
        });
        // A step with no `sources` runs without --resume, whatever it turns out to get.
        let may_be_reused = (details.tracks_files() || self.options.resume) && !self.options.force;
        record.is_unsure = matches!(ending, Ending::Unsure(_)) && may_be_reused;
        let finished = match ending {
            Ending::InBackground => {
                return Performed {
                    finished: Finished::Ok(null()),
                    passed: true,
                    fork: None,
                    passing,
                };
            }
            Ending::Returned(returned, reused) => {
                let result = Node::from_value(turn.step.span(), &returned);
                (record.status, record.reason) =
                    reused.map_or((Status::Ok, String::new()), |why| (Status::Reused, why.into()));
                let is_nothing =
                    |result: &Node| result.is_null() || result.why_not_data().is_some();
                record.result =
                    Some(self.plan.run().mask().node(&result)).filter(|result| !is_nothing(result));
                if let Some(warning) = not_data_warning(run, &returned, &result) {
                    self.events.log(Some(run), Level::Warn, &warning);
                }
                Finished::Ok(result)
            }
            Ending::Skipped(why) => {
                (record.status, record.reason) = (Status::Skipped, why);
                Finished::Skipped
            }
            Ending::Planned(why) | Ending::Unsure(why) => {
                (record.status, record.reason) = (Status::Planned, why);
                turn.branch.unsettled.set(turn.branch.unsettled.get() || turn.step.sets_state());
                Finished::Unknown
            }
            Ending::Failed(error, cause) => {
                self.blame(&mut record, error, cause, details.on_failure);
                Finished::Failed(null())
            }
        };
        // Of a step that has several runs, one shell is enough.
        self.halted.set(
            self.halted.get()
                || self.plan.manner.shell && !self.options.dry && !turn.step.sets_state(),
        );
        let passed = !matches!(record.status, Status::Failed(_) | Status::Stopped);
        self.conclude(record);
        Performed { finished, passed, fork: None, passing }
    }

    pub(super) fn blame(
        &self,
        record: &mut TaskRecord,
        error: Diagnostic,
        cause: Option<Cause>,
        on_failure: OnFailure,
    ) {
        record.status = match error.fault.unwrap_or(Fault::Step) {
            _ if self.jobs.is_stopping() => Status::Stopped,
            Fault::Step | Fault::System if on_failure == OnFailure::Continue => Status::Tolerated,
            // What is missing is in the journal, and not on the command line.
            Fault::Usage => Status::Failed(Fault::Invalid),
            fault => Status::Failed(fault),
        };
        (record.failure, record.cause) = (Some(error), cause);
    }
}

impl TaskRecord {
    pub(super) fn new(run: &Arc<TaskInfo>, began: Instant) -> Self {
        let (reason, result, failure, cause, context) = Default::default();
        Self {
            task: Arc::clone(run),
            status: Status::Ok,
            reason,
            is_unsure: false,
            result,
            failure,
            cause,
            took: began.elapsed(),
            context,
        }
    }
}

/// Names the first part of a result that is not data. `tree` is `result` as a tree.
fn not_data_warning(run: &TaskInfo, result: &Value, tree: &Node) -> Option<String> {
    let parts = result.parts_not_data();
    let (positions, why) = parts.first()?;
    let mut keys = Vec::new();
    let mut node = tree;
    for position in positions {
        let entry = node.entries().get(*position);
        keys.push(entry.map_or_else(|| position.to_string(), |entry| entry.name().into()));
        node = entry.map(|entry| &entry.value).or_else(|| node.items().get(*position))?;
    }
    let subject = if keys.is_empty() {
        "The result".into()
    } else {
        format!("`{}` in the result", keys.join("."))
    };
    let others = match parts.len() - 1 {
        0 => String::new(),
        more => format!(" (and {} like it)", count(more, "more part")),
    };
    Some(format!(
        "{subject} of step {}{} is not data, so no step can use it: {why}{others}",
        run.step,
        run.suffix()
    ))
}
