//! The library's handles to a run, which lives on a thread of its own from planning on.

mod event_queue;
mod journal_lock;
mod run_thread;

use std::path::Path;
use std::sync::{Mutex, mpsc as blocking};
use std::thread::JoinHandle;
use std::{fmt, iter, panic, thread};

use playbook_driver::schedule::{EventKind, RunEvent, StepInfo, Summary};
use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::Failure;
use playbook_system::channel::queue;
use playbook_system::lock::MachineLock;
use playbook_system::sync::lock;
use tokio::sync::{mpsc, oneshot};

use self::run_thread::{Outline, RunThread};
use crate::Options;

/// The limits on nesting in YAML and in expressions assume a main thread's stack.
const STACK_BYTES: usize = 8 << 20;

/// A playbook that has been checked, and waits for [`start`](crate::start). Dropping a plan runs
/// nothing.
pub struct Plan {
    outline: Outline,
    start: oneshot::Sender<MachineLock>,
    handle: RunHandle,
}

/// A run that has started. Dropping the handle cancels the run, and does not wait for its end.
#[must_use = "dropping the handle cancels the run"]
pub struct RunHandle {
    /// `None` once the last event has been read.
    events: Mutex<Option<queue::Receiver<RunEvent>>>,
    cancel: mpsc::UnboundedSender<()>,
    /// The thread has no summary only if its plan was never started.
    thread: JoinHandle<Option<Summary>>,
}

impl Plan {
    pub(crate) fn new(path: &Path, options: &Options) -> Result<Self, Diagnostics> {
        let (planned, outline) = blocking::channel();
        let (start, started) = oneshot::channel();
        let (cancel, cancelled) = mpsc::unbounded_channel();
        let (sender, events) = queue::new();
        let run = RunThread {
            path: path.into(),
            options: options.clone(),
            planned,
            started,
            cancelled,
            events: sender,
        };
        let builder = thread::Builder::new().name("playbook-run".into()).stack_size(STACK_BYTES);
        let thread = builder.spawn(|| run.main()).map_err(Failure::from)?;
        let Ok(outline) = outline.recv() else {
            join(thread);
            unreachable!("the thread reports its plan unless it panics");
        };
        let handle = RunHandle { events: Mutex::new(Some(events)), cancel, thread };
        Ok(Self { outline: outline?, start, handle })
    }

    /// All the steps of the playbook, in its order.
    pub fn steps(&self) -> &[StepInfo] {
        &self.outline.steps
    }

    /// The warnings that checking the playbook has given.
    pub fn warnings(&self) -> &Diagnostics {
        &self.outline.warnings
    }

    pub(crate) fn start(self) -> RunHandle {
        // This fails only if the thread has panicked, which `wait` passes on.
        let _ = self.start.send(self.outline.journal_lock);
        self.handle
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan").field("steps", &self.outline.steps).finish_non_exhaustive()
    }
}

impl RunHandle {
    /// Blocks for each event that has not been read yet, and ends after [`EventKind::RunEnd`].
    ///
    /// About 1 MiB of events can wait to be read. Past that, the run pauses until they are read or
    /// [`wait`](Self::wait) is called.
    ///
    /// # Panics
    ///
    /// The iterator panics on a thread that is driving a Tokio runtime.
    pub fn events(&self) -> impl Iterator<Item = RunEvent> {
        iter::from_fn(|| {
            let mut events = lock(&self.events);
            let event = events.as_mut()?.blocking_recv()?;
            if matches!(event.kind, EventKind::RunEnd(_)) {
                *events = None;
            }
            Some(event)
        })
    }

    /// Stops the run as SIGTERM stops the command, and returns at once. Running steps get the grace
    /// time to end, and then `finally` runs. A second call kills the steps that are running.
    pub fn cancel(&self) {
        // A run that has ended has nothing to cancel.
        let _ = self.cancel.send(());
    }

    /// Waits for the run's end. Events that have not been read are dropped.
    ///
    /// # Panics
    ///
    /// Passes on a panic of the run's thread.
    pub fn wait(self) -> Summary {
        drop(self.events);
        join(self.thread).expect("a run that has started returns a summary")
    }
}

fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
}
