//! A running job's end of the channel to its sender.

use std::future::pending;
use std::sync::{Arc, OnceLock};

use playbook_protocol::{
    AgentMessage, Failure, Input, JobEvent, JobId, Level, Mount, MountReview, Piece, Signal,
};
use tokio::sync::{Mutex, Notify, mpsc, watch};

use super::queue;
use crate::run_context::RunContext;

/// A running job's end of the channel: events go out; signals and input come in.
#[derive(Clone)]
pub struct JobLink {
    run: RunContext,
    job: JobId,
    messages: queue::Sender<AgentMessage>,
    signal: watch::Receiver<Option<Signal>>,
    input: Arc<Mutex<mpsc::UnboundedReceiver<Input>>>,
    started: Arc<Notify>,
    ended: Arc<Notify>,
    images: Arc<OnceLock<String>>,
    /// The strongest signal that this link ignores.
    ignores: Option<Signal>,
}

/// The sending side of a job's signals and input.
#[derive(Clone)]
pub struct JobControls {
    signal: watch::Sender<Option<Signal>>,
    pub input: mpsc::UnboundedSender<Input>,
}

impl JobControls {
    /// Signals the job. A weaker signal never replaces a stronger signal.
    pub fn signal(&self, signal: Signal) {
        self.signal.send_modify(|sent| *sent = (*sent).max(Some(signal)));
    }
}

impl JobLink {
    pub fn new(
        run: &RunContext,
        job: JobId,
        messages: queue::Sender<AgentMessage>,
        signal: Option<Signal>,
    ) -> (Self, JobControls) {
        let (signal, signalled) = watch::channel(signal);
        let (input, received) = mpsc::unbounded_channel();
        let link = Self {
            run: run.clone(),
            job,
            messages,
            signal: signalled,
            input: Arc::new(Mutex::new(received)),
            started: Arc::default(),
            ended: Arc::default(),
            images: Arc::default(),
            ignores: None,
        };
        (link, JobControls { signal, input })
    }

    /// A link that has no listener and is never signalled.
    pub fn detached(run: &RunContext) -> Self {
        Self::new(run, JobId(0), queue::new().0, None).0
    }

    /// The run that the job belongs to.
    pub fn run(&self) -> &RunContext {
        &self.run
    }

    pub fn emit(&self, event: JobEvent) {
        let bytes = match &event {
            JobEvent::Output(_, bytes)
            | JobEvent::Metrics(bytes)
            | JobEvent::Artifact(Piece::Data(bytes)) => bytes.len(),
            JobEvent::Log(_, message) => message.len(),
            _ => 0,
        };
        match &event {
            JobEvent::Images(ids) => drop(self.images.set(ids.clone())),
            JobEvent::Started => self.started.notify_one(),
            JobEvent::Ended => self.ended.notify_one(),
            _ => {}
        }
        self.messages.send(AgentMessage { job: self.job, event }, bytes);
    }

    pub fn log(&self, level: Level, message: impl Into<String>) {
        self.emit(JobEvent::Log(level, message.into()));
    }

    /// Asks the driver's volume policies, and returns the mounts as they allow them.
    pub async fn review(&self, review: MountReview) -> Result<Vec<Mount>, Failure> {
        self.emit(JobEvent::Review(Box::new(review)));
        loop {
            if let Input::Verdict(verdict) = self.input().await {
                return verdict;
            }
        }
    }

    /// Runs `wait` while the job's task gives up its slot, cores and memory. Returns once the task
    /// has them again. The call is safe to cancel only if the job then ends.
    pub async fn while_blocked<T>(
        &self,
        wait: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        self.emit(JobEvent::Blocked);
        let awaited = wait.await?;
        self.emit(JobEvent::Unblocked);
        self.proceed().await;
        Ok(awaited)
    }

    /// Waits for the next input. The call is safe to cancel.
    pub async fn input(&self) -> Input {
        match self.input.lock().await.recv().await {
            Some(input) => input,
            None => pending().await,
        }
    }

    /// Waits until the step's own code has started. Only one waiter is woken.
    pub async fn started(&self) {
        self.started.notified().await;
    }

    /// The image ids of the job's first `JobEvent::Images`, or an empty string.
    pub fn images(&self) -> String {
        self.images.get().cloned().unwrap_or_default()
    }

    /// Waits until the step's own code has ended. Only one waiter is woken.
    pub async fn ended(&self) {
        self.ended.notified().await;
    }

    /// A link that only `Signal::Kill` reaches, for clean-up after a first signal.
    #[must_use]
    pub fn until_killed(&self) -> Self {
        Self { ignores: Some(Signal::Terminate), ..self.clone() }
    }

    /// Waits for `Input::Proceed`, and drops all other input.
    pub async fn proceed(&self) {
        while !matches!(self.input().await, Input::Proceed) {}
    }

    /// A link with the same events and input, which only the returned controls can signal.
    pub fn with_own_signals(&self) -> (Self, JobControls) {
        let (signal, signalled) = watch::channel(self.signal());
        let controls = JobControls { signal, input: mpsc::unbounded_channel().0 };
        (Self { signal: signalled, ignores: None, ..self.clone() }, controls)
    }

    /// Sends each signal of this link to `controls`. Never returns.
    pub async fn pass_signals_to(&self, controls: &JobControls) -> std::convert::Infallible {
        let mut seen = None;
        loop {
            let signal = self.signal_after(seen).await;
            controls.signal(signal);
            seen = Some(signal);
        }
    }

    /// Whether anyone still receives the job's events.
    pub fn has_listener(&self) -> bool {
        !self.messages.is_closed()
    }

    pub fn has_room(&self) -> bool {
        self.messages.has_room()
    }

    /// Waits until the listener has caught up enough to take more output.
    pub async fn room(&self) {
        self.messages.room().await;
    }

    /// The strongest signal so far.
    pub fn signal(&self) -> Option<Signal> {
        self.signal.borrow().filter(|signal| Some(*signal) > self.ignores)
    }

    /// Waits for a signal that is stronger than `seen`.
    pub async fn signal_after(&self, seen: Option<Signal>) -> Signal {
        let mut signal = self.signal.clone();
        let stronger =
            signal.wait_for(|signal| *signal > seen.max(self.ignores)).await.map(|signal| *signal);
        match stronger {
            Ok(Some(signal)) => signal,
            _ => pending().await,
        }
    }

    /// Runs work that is safe to drop halfway, unless a signal comes first.
    pub async fn unless_signalled<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            _ = self.signal_after(None) => Err(Failure::step("it was stopped")),
            result = work => result,
        }
    }
}
