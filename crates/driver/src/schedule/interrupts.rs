//! What stops a run from outside: a signal, or the end of the pipe that it writes to.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::Poll;

use futures_util::stream::LocalBoxStream;
use futures_util::{Stream, StreamExt, stream};
use nix::sys::signal::Signal as Unix;
use playbook_protocol::Signal;
use playbook_system::run_context::RunContext;

/// The requests to stop a run. The first gives steps time to end, and the second kills them.
pub struct Interrupts {
    requests: RefCell<LocalBoxStream<'static, Unix>>,
    /// The first signal that was received.
    cause: Cell<Option<Unix>>,
    is_urgent: Cell<bool>,
    /// A signal that `arrives` has seen, and that is yet to be acted on.
    held: Cell<Option<Unix>>,
}

impl Interrupts {
    /// Each item of `requests` is the signal that asks the run to stop.
    pub fn new(requests: impl Stream<Item = Unix> + 'static) -> Self {
        Self {
            requests: requests.fuse().boxed_local().into(),
            cause: Cell::new(None),
            is_urgent: Cell::new(false),
            held: Cell::new(None),
        }
    }

    /// Returns interrupts that never fire.
    pub fn never() -> Self {
        Self::new(stream::pending())
    }

    pub fn cause(&self) -> Option<Unix> {
        self.cause.get()
    }

    /// Whether the grace period is over, and steps are being killed.
    pub(super) fn is_urgent(&self) -> bool {
        self.is_urgent.get()
    }

    pub(super) fn mark_urgent(&self) {
        self.is_urgent.set(self.cause().is_some());
    }

    /// Waits for a request, and returns the signal to send to the steps. `closed` counts as
    /// SIGPIPE. Safe to cancel.
    pub async fn next(&self, closed: impl Future<Output = ()>, run: &RunContext) -> Signal {
        let received = tokio::select! {
            signal = self.received() => signal,
            () = closed, if self.cause().is_none() => Unix::SIGPIPE,
        };
        if self.cause().is_some() {
            self.mark_urgent();
            return Signal::Kill;
        }
        if received != Unix::SIGPIPE {
            tracing::warn!(
                "Stopping on {received}: steps get {} to end, or until the next signal",
                humantime::format_duration(run.grace())
            );
        }
        self.cause.set(Some(received));
        if received == Unix::SIGINT { Signal::Interrupt } else { Signal::Terminate }
    }

    /// Waits for a request, and leaves it for `next`. Safe to cancel.
    pub async fn arrives(&self) {
        self.held.set(Some(self.received().await));
    }

    /// Waits for a request when no step is left to stop. Safe to cancel.
    pub async fn cut_short(&self) {
        let received = self.received().await;
        self.cause.set(self.cause().or(Some(received)));
    }

    async fn received(&self) -> Unix {
        if let Some(signal) = self.held.take() {
            return signal;
        }
        poll_fn(|context| match self.requests.borrow_mut().poll_next_unpin(context) {
            Poll::Ready(Some(signal)) => Poll::Ready(signal),
            _ => Poll::Pending,
        })
        .await
    }
}
