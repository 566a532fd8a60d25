//! Builds a task's `TaskInfo` when the task begins, and its `TaskRecord` when it ends.

use std::sync::Arc;
use std::time::Instant;

use playbook_format::diagnostic::{Diagnostic, count, shorten};
use playbook_format::spec::OnFailure;
use playbook_format::yaml::Node;
use playbook_protocol::{Cause, Fault, Hop, Level, Value};

use super::branch::Finished;
use super::reuse::{Fingerprint, Report};
use super::task::{Completion, Ending, Task};
use super::{Scheduler, Status, TaskInfo, TaskRecord};
use crate::plan::ResolvedTask;

impl Scheduler<'_> {
    pub(super) fn describe(&self, task: &Task, resolved: Option<&ResolvedTask>) -> Arc<TaskInfo> {
        let Task { step, branch, .. } = *task;
        let options = resolved.map_or(step.options(), |resolved| &resolved.options);
        self.tasks_begun.set(self.tasks_begun.get() + 1);
        let mask = self.plan.run().mask();
        let foreseen = || step.foreseen_label.get().cloned().unwrap_or_else(|| step.label(options));
        let label = resolved.map_or_else(foreseen, |task| step.task_label(task, mask));
        let in_sweep = task.has_siblings || branch.is_concurrent;
        Arc::new(TaskInfo {
            id: self.tasks_begun.get(),
            step: step.number,
            tag: shorten(step.id().unwrap_or(&label), TaskInfo::MAX_TAG).into(),
            label,
            written_label: step.label_without_variables(options),
            written_image: step.setting_without_variables(options, "docker", "image"),
            written_host: step.setting_without_variables(options, "remote", "host"),
            is_named: options.name.is_some() || step.id().is_some(),
            parameters: branch
                .parameters
                .iter()
                .chain(&task.matrix_values)
                .map(|entry| mask.entry(&entry.labelled()))
                .collect(),
            span: step.span().clone(),
            image: self.plan.container(step, options).map(|container| container.image.clone()),
            is_under_apptainer: self
                .plan
                .container(step, options)
                .is_some_and(|container| self.plan.uses_apptainer(container)),
            host: self.plan.hops(step, options).find_map(Hop::host).map(Into::into),
            queue: self.plan.hops(step, options).map(Hop::kind).find(|kind| kind.has_queue()),
            launcher: self
                .plan
                .hops(step, options)
                .find_map(Hop::launch)
                .map(|launch| launch.launcher.clone()),
            callee: step.callee().filter(|_| !self.plan.mode.shell).map(Into::into),
            is_concurrent: in_sweep && self.slots_for(step).1 > 1 || options.background.is_some(),
            is_interactive: resolved.is_some_and(|resolved| resolved.is_interactive(self.plan)),
        })
    }

    pub(super) fn end(
        &self,
        task: &Task,
        info: &Arc<TaskInfo>,
        resolved: Option<&ResolvedTask>,
        ending: Ending,
    ) -> Completion {
        let is_work = matches!(ending, Ending::Failed(..) | Ending::Planned(_) | Ending::Unsure(_));
        if is_work && !self.begin_work(task) {
            return Completion::not_started();
        }
        let options =
            Arc::clone(resolved.map_or(task.step.options(), |resolved| &resolved.options));
        let null = || Node::from_value(task.step.span(), &Value::Null);
        let mut record = TaskRecord::new(info, task.timed_from());
        record.context =
            resolved.filter(|_| self.options.dry).map(|resolved| resolved.context.clone());
        let fingerprint = task.fingerprint.take().unwrap_or_else(|| match ending {
            Ending::Returned(..) | Ending::InBackground => Fingerprint::of_label("ok"),
            Ending::Skipped(_) => Fingerprint::of_label("skipped"),
            Ending::Pruned(_) => Fingerprint::of_label("pruned"),
            Ending::Failed(..) => Fingerprint::of_label("failed"),
            Ending::Planned(_) | Ending::Unsure(_) => Fingerprint::default(),
        });
        // Without `--resume`, a step with no `sources` runs whatever its inputs turn out to be.
        let may_be_reused = (options.tracks_files() || self.options.resume) && !self.options.force;
        record.is_unsure = matches!(ending, Ending::Unsure(_)) && may_be_reused;
        record.restored = task.restored.take().filter(|_| matches!(ending, Ending::Returned(..)));
        let is_planned = matches!(ending, Ending::Planned(_) | Ending::Unsure(_))
            || self.options.dry && record.restored.is_some();
        self.plan.files.task_ended(task.step.number, is_planned);
        let mut stops_item = false;
        let finished = match ending {
            Ending::InBackground => {
                return Completion {
                    finished: Finished::Ok(null()),
                    passed: true,
                    fork: None,
                    fingerprint,
                };
            }
            Ending::Returned(returned, reused) => {
                let result = Node::from_value(task.step.span(), &returned);
                if let Some(why) = reused {
                    record.status = Status::Reused;
                    record.reason = why.into();
                }
                record.result = self.shown_result(&result);
                self.note_objective(task, info, &result, reused.is_some());
                if let Some(warning) = not_data_warning(info, &returned, &result) {
                    self.events.log(Some(info), Level::Warn, &warning);
                }
                Finished::Ok(result)
            }
            Ending::Skipped(why) => {
                record.status = Status::Skipped;
                record.reason = why;
                Finished::Skipped
            }
            Ending::Pruned(why) => {
                record.status = Status::Pruned;
                record.reason = why;
                Finished::Pruned
            }
            Ending::Planned(why) | Ending::Unsure(why) => {
                record.status = Status::Planned;
                record.reason = why;
                if task.step.sets_state() {
                    task.branch.has_unknown_state.set(true);
                }
                Finished::Unknown
            }
            Ending::Failed(error, cause) => {
                // A group that tolerates the failure still takes the item no further.
                stops_item = options.on_failure != OnFailure::Continue;
                let is_tolerated = task.branch.tolerates_failure;
                let on_failure =
                    if is_tolerated { OnFailure::Continue } else { options.on_failure };
                self.record_failure(&mut record, error, cause, on_failure);
                record.result = self.unranked_result(task);
                Finished::Failed(null())
            }
        };
        // In shell mode, only the first task of a step opens a shell.
        if self.plan.mode.shell && !self.options.dry && !task.step.sets_state() {
            self.halted.set(true);
        }
        let has_failed = matches!(record.status, Status::Failed(_) | Status::Stopped);
        if has_failed {
            task.branch.mark_failed();
        } else if stops_item {
            task.branch.mark_tolerated_failure();
        }
        if let Some(trial) = task.trial() {
            trial.note(record.status);
        }
        // The trial of a group may succeed without this step.
        if matches!(record.status, Status::Tolerated) && task.own_trial.is_none() {
            task.forget_metrics();
        }
        self.report(Report::Task(Box::new(record)), task.branch);
        Completion { finished, passed: !has_failed && !stops_item, fork: None, fingerprint }
    }

    fn shown_result(&self, result: &Node) -> Option<Node> {
        let masked = self.plan.run().mask().node(result);
        (!masked.is_null() && masked.why_not_data().is_none()).then_some(masked)
    }

    /// What a trial has returned that cannot be ranked. Its work may have taken days, so the record
    /// keeps the result.
    fn unranked_result(&self, task: &Task) -> Option<Node> {
        let returned = task.own_trial.as_ref()?.unranked_result.take()?;
        self.shown_result(&Node::from_value(task.step.span(), &returned))
    }

    pub(super) fn record_failure(
        &self,
        record: &mut TaskRecord,
        error: Diagnostic,
        cause: Option<Cause>,
        on_failure: OnFailure,
    ) {
        record.status = match error.fault.unwrap_or(Fault::Step) {
            _ if self.jobs.is_stopping() => Status::Stopped,
            Fault::Step | Fault::System if on_failure == OnFailure::Continue => Status::Tolerated,
            // The missing result is a matter of the journal, and no mistake on the command line.
            Fault::Usage => Status::Failed(Fault::Invalid),
            fault => Status::Failed(fault),
        };
        record.failure = Some(error);
        record.cause = cause;
    }
}

impl TaskRecord {
    pub(super) fn new(info: &Arc<TaskInfo>, began: Instant) -> Self {
        Self {
            task: Arc::clone(info),
            status: Status::Ok,
            reason: String::new(),
            restored: None,
            is_unsure: false,
            result: None,
            failure: None,
            cause: None,
            took: began.elapsed(),
            peak_memory: None,
            context: None,
        }
    }
}

/// Names the first part of a result that is not data. `tree` is `result` as a tree.
fn not_data_warning(info: &TaskInfo, result: &Value, tree: &Node) -> Option<String> {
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
        info.step,
        info.suffix()
    ))
}
