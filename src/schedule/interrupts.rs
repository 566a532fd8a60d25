//! What stops a run from outside: a signal, or the end of the pipe that it writes to.

use std::future::{pending, poll_fn};
use std::io;
use std::task::Poll;

use nix::sys::signal::{SigHandler, Signal as Unix};
use playbook_wire::Signal;
use tokio::signal::unix::{self, SignalKind};
use tokio::time::Instant;

use crate::channel::GRACE;

pub struct Interrupts {
    listeners: Vec<(Unix, unix::Signal)>,
    /// The first one, and when its grace ends.
    cause: Option<(Unix, Instant)>,
    killing: bool,
}

impl Interrupts {
    pub fn listen() -> io::Result<Self> {
        let mut listeners = Vec::new();
        for signal in [Unix::SIGINT, Unix::SIGTERM, Unix::SIGQUIT, Unix::SIGHUP] {
            if signal != Unix::SIGHUP || !under_nohup() {
                listeners.push((signal, unix::signal(SignalKind::from_raw(signal as i32))?));
            }
        }
        Ok(Self { listeners, cause: None, killing: false })
    }

    pub fn cause(&self) -> Option<Unix> {
        self.cause.map(|(signal, _)| signal)
    }

    /// What running steps have been sent so far.
    pub fn signal(&self) -> Option<Signal> {
        self.cause.map(|_| if self.killing { Signal::Kill } else { Signal::Terminate })
    }

    /// Waits until the steps are due another signal. `closed` counts as SIGPIPE. Safe to cancel.
    pub async fn next(&mut self, closed: impl Future<Output = ()>) -> Signal {
        match self.cause {
            _ if self.killing => pending().await,
            None => {
                let cause = tokio::select! {
                    signal = self.received() => signal,
                    () = closed => Unix::SIGPIPE,
                };
                if cause != Unix::SIGPIPE {
                    tracing::warn!(
                        "Stopping on {cause}: steps get {GRACE:?} to end, or until the next signal"
                    );
                }
                self.cause = Some((cause, Instant::now() + GRACE));
                Signal::Terminate
            }
            Some((_, deadline)) => {
                let _ = tokio::time::timeout_at(deadline, self.received()).await;
                self.killing = true;
                Signal::Kill
            }
        }
    }

    async fn received(&mut self) -> Unix {
        poll_fn(|context| {
            let mut listeners = self.listeners.iter_mut();
            let first = listeners.find_map(|(signal, listener)| {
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
