//! What stops a run from outside: a signal, or the end of the pipe that it writes to.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use nix::sys::signal::{SigHandler, Signal as Unix};
use playbook_protocol::Signal;
use playbook_system::channel::GRACE;
use tokio::signal::unix;
use tokio::signal::unix::SignalKind;

/// By default it listens to nothing.
#[derive(Default)]
pub struct Interrupts {
    listeners: RefCell<Vec<(Unix, unix::Signal)>>,
    /// The first one.
    cause: Cell<Option<Unix>>,
    is_urgent: Cell<bool>,
}

impl Interrupts {
    pub fn listen() -> io::Result<Self> {
        let mut listeners = Vec::new();
        for signal in [Unix::SIGINT, Unix::SIGTERM, Unix::SIGQUIT, Unix::SIGHUP] {
            if signal != Unix::SIGHUP || !under_nohup() {
                listeners.push((signal, unix::signal(SignalKind::from_raw(signal as i32))?));
            }
        }
        Ok(Self { listeners: listeners.into(), ..Self::default() })
    }

    pub fn cause(&self) -> Option<Unix> {
        self.cause.get()
    }

    /// Whether steps have had to be killed.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent.get()
    }

    pub fn hurry(&self) {
        self.is_urgent.set(self.cause().is_some());
    }

    /// Waits until the steps are due a signal. `closed` counts as SIGPIPE. Safe to cancel.
    pub async fn next(&self, closed: impl Future<Output = ()>) -> Signal {
        let received = tokio::select! {
            signal = self.received() => signal,
            () = closed, if self.cause().is_none() => Unix::SIGPIPE,
        };
        if self.cause().is_some() {
            self.hurry();
            return Signal::Kill;
        }
        if received != Unix::SIGPIPE {
            tracing::warn!(
                "Stopping on {received}: steps get {} to end, or until the next signal",
                humantime::format_duration(*GRACE)
            );
        }
        self.cause.set(Some(received));
        if received == Unix::SIGINT { Signal::Interrupt } else { Signal::Terminate }
    }

    async fn received(&self) -> Unix {
        poll_fn(|context| {
            let mut listeners = self.listeners.borrow_mut();
            let first = listeners.iter_mut().find_map(|(signal, listener)| {
                listener.poll_recv(context).is_ready().then_some(*signal)
            });
            first.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

fn under_nohup() -> bool {
    // SAFETY: ignoring a signal installs no handler, and the old one is only compared.
    let old = unsafe { nix::sys::signal::signal(Unix::SIGHUP, SigHandler::SigIgn) };
    matches!(old, Ok(SigHandler::SigIgn))
}
