use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Cause, Fault, Level, Progress, Stream};

use crate::plan::Logging;

/// One run of a step.
#[allow(clippy::struct_excessive_bools, reason = "each is a property of its own")]
pub struct Run {
    /// From 1, in the order in which runs begin.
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
    /// Whether it is a job of Slurm's.
    pub is_queued: bool,
    /// What a function or plugin step calls, as `function@file`.
    pub callee: Option<String>,
    /// Whether it is of a sweep whose runs go side by side, or is in the background.
    pub has_company: bool,
    pub is_interactive: bool,
}

pub struct Record {
    pub run: Rc<Run>,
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

#[derive(Clone, Copy, PartialEq)]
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

pub enum Note<'a> {
    /// It is about to be handed to the agent. A run that is skipped only has its `End`.
    Begin(&'a Rc<Run>),
    /// The step's own code starts.
    Started(&'a Run, &'a Context),
    /// With its secrets masked. It is of no run as the workers wind down.
    Output(Option<&'a Run>, Stream, Bytes),
    Log(Option<&'a Run>, Level, &'a str),
    Progress(Progress),
    /// Where it is, or why it waits.
    Situation(&'a Run, &'a str),
    /// An attempt has failed, and another follows.
    Retry(&'a Run, &'a str),
    End(&'a Record),
    /// Time has passed, for one who `animates`.
    Tick,
}

/// Whoever shows a run.
pub trait Observer {
    fn note(&self, note: Note);
    /// `copy` is the file at its `path`.
    fn change_log(&self, logging: &Logging, copy: Option<fs_err::File>);
    /// Whether stdout and stderr go to one place, and need not be told apart.
    fn merges_output(&self) -> bool;
    fn animates(&self) -> bool;
    /// Waits until it can take more output. `None` if it can now.
    fn room(&self) -> Option<LocalBoxFuture<'_, ()>>;
    /// Waits until all so far has been shown.
    fn flush(&self) -> LocalBoxFuture<'_, ()>;
    /// Resolves once the steps' output has nowhere to go.
    fn closed(&self) -> LocalBoxFuture<'_, ()>;
}

impl Record {
    /// That of its process, if it failed with one.
    pub fn exit_code(&self) -> Option<u8> {
        if let Some(Cause::Exit(code)) = self.cause { Some(code) } else { None }
    }
}

impl Run {
    /// Such as `Slurm at login.example`. `None` on this machine.
    pub fn machine(&self) -> Option<String> {
        let host =
            self.host.as_deref().map(|host| if host.is_empty() { "another machine" } else { host });
        match (host, self.is_queued) {
            (Some(host), true) => Some(format!("Slurm at {host}")),
            (None, true) => Some("Slurm".into()),
            (host, false) => host.map(Into::into),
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
