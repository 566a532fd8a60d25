//! Runs an observer plugin on a thread of its own, so that nothing it does can hold up the run.

mod queue;
mod worker;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use humantime::format_duration;
use playbook_format::diagnostic::Diagnostic;
use playbook_protocol::Failure;
use tokio::sync::oneshot;
use tokio::time::timeout;

use self::queue::EventQueue;
pub use self::queue::Lane;
use self::worker::Worker;
use crate::policy::AdmittedObserver;

/// How long an observer may take to finish once it no longer keeps pace after the run, and an
/// imposed one to start before the run.
const PATIENCE: Duration = Duration::from_secs(10);

/// The run's handle to an observer. Dropping the handle stops the observer, and reports its losses.
pub struct ObserverThread {
    name: String,
    /// The types of event that the observer takes. `None` stands for all.
    types: Option<Vec<String>>,
    queue: Arc<EventQueue>,
    /// The worker holds the sender until it ends, and ends when this receiver is dropped.
    ended: oneshot::Receiver<()>,
}

impl ObserverThread {
    /// Starts an observer without waiting for it, so that a failure is only a warning. `run` is the
    /// argument of the observer's `start`.
    pub fn spawn(observer: AdmittedObserver, run: String) -> Result<Self, Failure> {
        // The receiver goes first, or a quick failure would be sent to it and never shown.
        let (started, receiver) = oneshot::channel();
        drop(receiver);
        Self::spawn_reporting(observer, run, started)
    }

    /// Starts an observer, and waits until it has accepted the run.
    pub async fn start(observer: AdmittedObserver, run: String) -> Result<Self, Diagnostic> {
        let span = observer.span.clone();
        let blame = |failure| Diagnostic::from(failure).at(&span);
        let (sender, started) = oneshot::channel();
        let thread = Self::spawn_reporting(observer, run, sender).map_err(blame)?;
        let Ok(Ok(outcome)) = timeout(PATIENCE, started).await else {
            let (name, limit) = (&thread.name, format_duration(PATIENCE));
            let message = format!("the plugin `{name}` has not answered within {limit}");
            return Err(blame(Failure::system(message)));
        };
        outcome.map(|()| thread).map_err(blame)
    }

    fn spawn_reporting(
        observer: AdmittedObserver,
        run: String,
        started: oneshot::Sender<Result<(), Failure>>,
    ) -> Result<Self, Failure> {
        let (alive, ended) = oneshot::channel();
        let handle = Self {
            name: observer.name().into(),
            types: observer.types.clone(),
            queue: Arc::default(),
            ended,
        };
        let worker = Worker { observer, run, queue: Arc::clone(&handle.queue), started, alive };
        // A library run logs to a subscriber that only its own threads know.
        let logs = tracing::dispatcher::get_default(Clone::clone);
        let main = move || tracing::dispatcher::with_default(&logs, || worker.main());
        thread::Builder::new().name("observer".into()).spawn(main)?;
        Ok(handle)
    }

    /// Whether the observer takes events of the type `name`.
    pub fn takes(&self, name: &str) -> bool {
        self.types.as_ref().is_none_or(|types| types.iter().any(|own| own == name))
    }

    /// Queues one event, and never waits.
    pub fn send(&self, lane: Lane, event: &str) {
        self.queue.push(lane, event);
    }

    /// Tells the observer that no event follows.
    pub fn close(&self) {
        self.queue.close();
    }

    /// Waits for the observer's end, for as long as it works off its backlog and `PATIENCE` more.
    pub async fn finish(mut self) {
        self.queue.close();
        loop {
            let since = self.queue.waits_since();
            if tokio::time::timeout_at(since + PATIENCE, &mut self.ended).await.is_ok() {
                return;
            } else if self.queue.waits_since() == since {
                break;
            }
        }
        let limit = format_duration(PATIENCE);
        tracing::warn!("The observer `{}` is stopped: it did not finish within {limit}", self.name);
    }
}

impl Drop for ObserverThread {
    fn drop(&mut self) {
        let (delivered, all) = self.queue.progress();
        if delivered < all {
            let lost = all - delivered;
            tracing::warn!("The observer `{}` has lost {lost} of {all} events", self.name);
        }
    }
}

/// Logs a failure of an observer, which never fails the run. `what` leads the message.
pub fn warn(what: &str, failure: &Failure) {
    let lines = [format!("{what}: {}", failure.message)].into_iter();
    let lines = lines.chain(failure.hints.iter().map(|hint| format!("  help: {hint}")));
    tracing::warn!("{}", lines.collect::<Vec<_>>().join("\n"));
}
