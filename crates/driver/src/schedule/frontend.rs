//! What the caller of a run provides: an observer of events, interrupts, and the user's input.

use std::future::{pending, ready};
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use playbook_protocol::{Input, Pin, Stdin};

use super::{Interrupts, RunEvent, TaskInfo, Transcript};
use crate::store::{Declared, Items, Part, Success};

/// The scheduler's interface to the user. The scheduler itself prints nothing and handles no
/// signal.
#[derive(Clone, Copy)]
pub struct Frontend<'a> {
    pub observer: &'a dyn Observer,
    pub interrupts: &'a Interrupts,
    /// The user's input. With `None`, an interactive step gets an empty stdin.
    pub input: Option<&'a dyn UserInput>,
}

/// Receives the events of a run, on the run's own thread.
pub trait Observer {
    /// Takes the next event. This must not block: `room` is the way to slow the run down.
    fn observe(&self, event: RunEvent);

    /// The observer that this one passes its events on to. By default, the methods below ask it.
    fn next(&self) -> Option<&dyn Observer> {
        None
    }

    /// Takes what the history keeps of a task beside its events. Unlike an event, neither argument
    /// is masked.
    fn note(&self, task: &TaskInfo, note: TaskNote<'_>) {
        if let Some(next) = self.next() {
            next.note(task, note);
        }
    }

    /// Whether stdout and stderr go to one place, so that steps may write both to one pipe.
    fn merges_output(&self) -> bool {
        self.next().is_some_and(Observer::merges_output)
    }

    /// Waits until the observer can take more output. `None` means that it can now.
    fn room(&self) -> Option<LocalBoxFuture<'_, ()>> {
        self.next()?.room()
    }

    /// Waits until all events so far have been shown. Called before the terminal changes hands.
    fn flush(&self) -> LocalBoxFuture<'_, ()> {
        match self.next() {
            Some(next) => next.flush(),
            None => Box::pin(ready(())),
        }
    }

    /// Resolves once the steps' output has nowhere to go, which stops the run as SIGPIPE would.
    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        match self.next() {
            Some(next) => next.closed(),
            None => Box::pin(pending()),
        }
    }
}

/// What the scheduler has found out about a task that has not ended yet.
#[derive(Clone, Copy)]
pub enum TaskNote<'a> {
    /// The task's key is known, as far as it can be before the task runs.
    Inputs {
        context: &'a playbook_format::context::Context,
        declared: &'a Declared,
        folder: &'a Path,
    },
    /// The ids of the images of an attempt that has ended.
    Images(&'a str),
    /// The last value of a search's objective in the metrics of a task whose result lacks it.
    Objective { name: &'a str, value: f64 },
    /// The task is restored at `time` since the run's start. No event has its output or metrics.
    Restored { time: Duration, transcript: &'a Transcript },
    /// The packages of the environment that was made for the task.
    Environment(&'a Pin),
    /// The task has succeeded, now or in an earlier run. `read` gives the items of a large part.
    Success { success: &'a Success, is_reused: bool, read: &'a dyn Fn(&Part) -> Option<Arc<Items>> },
}

/// The source of an interactive step's stdin.
pub trait UserInput {
    /// The kind of stdin that a step can be given.
    fn offer(&self) -> Stdin;

    /// Called whenever the step is ready for more input.
    fn want(&self);

    /// Polls for the input that was wanted, or for a change in the terminal's size.
    fn poll_next(&self, context: &mut Context<'_>) -> Poll<Input>;

    /// Whether a step has the terminal, so that every key goes to the step.
    fn holds_terminal(&self) -> bool;

    /// Called when the step has ended.
    fn release(&self);
}
