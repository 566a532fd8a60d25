//! The description of a task that events carry, and the record of its end.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostic, Span, shorten};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Cause, Fault, HopKind};
use serde::{Deserialize, Serialize};

/// A task: one step for one item.
#[derive(Debug)]
#[allow(clippy::struct_excessive_bools, reason = "each is a fact of its own")]
pub struct TaskInfo {
    /// The task's number, from 1, in the order in which tasks begin.
    pub id: usize,
    /// The number of the task's step.
    pub step: usize,
    pub label: String,
    /// The step's `name` as it is written, if `label` has the value of an inherited variable.
    pub written_label: Option<String>,
    /// The texts that stand for `image` and `host` where those must not be stored.
    pub written_image: Option<String>,
    pub written_host: Option<String>,
    /// Whether the label is the step's name or id, rather than derived from its command.
    pub is_named: bool,
    /// The prefix of the task's output lines: the step's id, or else its label.
    pub tag: String,
    /// The task's values from forks, from its groups and from its matrix.
    pub parameters: Vec<Entry>,
    pub span: Span,
    /// The image of the task's container. `None` outside containers.
    pub image: Option<String>,
    /// Whether Apptainer runs that container, as far as the driver knows.
    pub is_under_apptainer: bool,
    /// The remote machine that runs the task, if any.
    pub host: Option<String>,
    /// The hop in whose queue the task waits.
    pub queue: Option<HopKind>,
    /// The plugin that submits the task to a scheduler, by its key under `plugins`.
    pub launcher: Option<String>,
    /// What a function or plugin step calls, as `function@file`.
    pub callee: Option<String>,
    /// Whether the task is in the background, or in a sweep whose tasks run side by side.
    pub is_concurrent: bool,
    pub is_interactive: bool,
}

/// How a task has ended.
pub struct TaskRecord {
    pub task: Arc<TaskInfo>,
    pub status: Status,
    /// Why the task was skipped, reused or pruned, or would run.
    pub reason: String,
    /// For a reused task, the shared cache that it came from. In a dry run, it would come from there.
    pub restored: Option<Box<Restored>>,
    /// In a dry run: whether only a real run can tell if the task runs.
    pub is_unsure: bool,
    /// The task's result, with secrets masked.
    pub result: Option<Node>,
    pub failure: Option<Diagnostic>,
    pub cause: Option<Cause>,
    pub took: Duration,
    /// The most resident memory that the task's processes used in any attempt, in bytes. `None` if
    /// the task had no process, or only one that was too small and too brief to measure.
    pub peak_memory: Option<u64>,
    /// The task's context, which is kept only in a dry run.
    pub context: Option<Context>,
}

/// Where the files and the result of a restored task have come from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restored {
    /// The shared cache's address.
    pub cache: String,
    /// The id of the run that did the work.
    pub run: String,
    /// The user who started that run.
    pub user: String,
    /// The machine where that run was started.
    pub host: String,
}

/// The outcome of a task.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    Failed(Fault),
    /// The task failed, and has `on_failure: continue`.
    Tolerated,
    /// The task was stopped by a signal to the run.
    Stopped,
    /// Only in a recorded run: the task was running when the run was killed. Its time is the least
    /// that it can have taken.
    Killed,
    /// The task belongs to a trial that its sampler has stopped, which is no failure.
    Pruned,
    Skipped,
    /// The task did not have to run again, and has its earlier result.
    Reused,
    /// In a dry run: the task would run.
    Planned,
}

impl Status {
    /// The word that summaries and events use.
    pub fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Failed(_) | Self::Tolerated => "failed",
            Self::Stopped => "stopped",
            Self::Killed => "killed",
            Self::Pruned => "pruned",
            Self::Skipped => "skipped",
            Self::Reused => "reused",
            Self::Planned => "planned",
        }
    }
}

/// The context is left out, since it is large and not masked.
impl fmt::Debug for TaskRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskRecord")
            .field("task", &self.task)
            .field("status", &self.status)
            .field("reason", &self.reason)
            .field("result", &self.result)
            .field("failure", &self.failure)
            .finish_non_exhaustive()
    }
}

impl TaskRecord {
    /// Whether the task has failed because a policy has refused it.
    pub fn is_refused(&self) -> bool {
        self.status == Status::Failed(Fault::Refused)
    }

    /// The exit code of the task's process, if that is why the task failed.
    pub fn exit_code(&self) -> Option<u8> {
        if let Some(Cause::Exit(code)) = self.cause { Some(code) } else { None }
    }
}

impl TaskInfo {
    /// The most characters of a `tag`.
    pub(crate) const MAX_TAG: usize = 30;

    /// Where the task runs, such as `Slurm at login.example`. `None` on this machine.
    pub fn machine(&self) -> Option<String> {
        let host =
            self.host.as_deref().map(|host| if host.is_empty() { "another machine" } else { host });
        let launcher = self.launcher.as_deref().filter(|name| !name.is_empty());
        match (host, launcher.or(self.queue.map(HopKind::label))) {
            (Some(host), Some(queue)) => Some(format!("{queue} at {host}")),
            (None, Some(queue)) => Some(queue.into()),
            (host, None) => host.map(Into::into),
        }
    }

    /// The task's parameters as they follow its label, such as ` lr=0.1 seed=2`.
    pub fn suffix(&self) -> String {
        self.parameters.iter().map(Self::parameter).collect()
    }

    pub(crate) fn parameter(entry: &Entry) -> String {
        format!(" {}={}", entry.name(), shorten(&entry.value.spelled(), 40))
    }
}
