//! A task as events describe it, and how it has ended.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Cause, Fault, HopKind};

/// A task: one step for one item.
#[derive(Debug)]
pub struct TaskInfo {
    /// From 1, in the order in which tasks begin.
    pub id: usize,
    /// Its step's number.
    pub step: usize,
    pub label: String,
    /// Whether the label is a name or an id, and not just what it does.
    pub is_named: bool,
    /// What stands before its lines: its id, else its label.
    pub tag: String,
    /// Its values from forks and from its matrix.
    pub parameters: Vec<Entry>,
    pub span: Span,
    /// `None` on the host.
    pub image: Option<String>,
    /// `None` on this machine.
    pub host: Option<String>,
    /// The hop in whose queue the task waits.
    pub queue: Option<HopKind>,
    /// What a function or plugin step calls, as `function@file`.
    pub callee: Option<String>,
    /// Whether it is of a sweep whose runs go side by side, or is in the background.
    pub has_company: bool,
    pub is_interactive: bool,
}

/// How a task has ended.
pub struct TaskRecord {
    pub task: Arc<TaskInfo>,
    pub status: Status,
    /// Why it was skipped, or would run.
    pub reason: String,
    /// In a dry run: whether it only may run.
    pub is_unsure: bool,
    /// With its secrets masked.
    pub result: Option<Node>,
    pub failure: Option<Diagnostic>,
    pub cause: Option<Cause>,
    pub took: Duration,
    /// Kept only in a dry run.
    pub context: Option<Context>,
}

/// The outcome of a task.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Ok,
    Failed(Fault),
    /// It failed, and has `on_failure: continue`.
    Tolerated,
    /// By a signal to the run.
    Stopped,
    Skipped,
    /// It need not run again, and has its earlier result.
    Reused,
    /// In a dry run, it would run.
    Planned,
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
    /// That of its process, if it failed with one.
    pub fn exit_code(&self) -> Option<u8> {
        if let Some(Cause::Exit(code)) = self.cause { Some(code) } else { None }
    }
}

impl TaskInfo {
    /// Such as `Slurm at login.example`. `None` on this machine.
    pub fn machine(&self) -> Option<String> {
        let host =
            self.host.as_deref().map(|host| if host.is_empty() { "another machine" } else { host });
        match (host, self.queue.map(HopKind::label)) {
            (Some(host), Some(queue)) => Some(format!("{queue} at {host}")),
            (None, Some(queue)) => Some(queue.into()),
            (host, None) => host.map(Into::into),
        }
    }

    /// Such as ` lr=0.1 seed=2`.
    pub fn suffix(&self) -> String {
        let each = self.parameters.iter().map(|entry| {
            format!(
                " {}={}",
                entry.name(),
                playbook_format::diagnostic::shorten(&entry.value.spelled(), 40)
            )
        });
        each.collect()
    }
}
