//! The signals that interrupt a run.

use std::io;
use std::task::Poll;

use futures_util::stream;
use nix::sys::signal::Signal;
use playbook_driver::schedule::Interrupts;
use playbook_system::signals;
use tokio::signal::unix;
use tokio::signal::unix::SignalKind;

/// Installs the signal handlers, which stay until the process ends.
pub fn listen() -> io::Result<Interrupts> {
    let mut listeners = Vec::new();
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGQUIT, Signal::SIGHUP] {
        // Under `nohup`, SIGHUP is ignored already and stays so.
        if signal != Signal::SIGHUP || !signals::ignore_hangup() {
            listeners.push((signal, unix::signal(SignalKind::from_raw(signal as i32))?));
        }
    }
    Ok(Interrupts::new(stream::poll_fn(move |context| {
        let first = listeners.iter_mut().find_map(|(signal, listener)| {
            listener.poll_recv(context).is_ready().then_some(*signal)
        });
        if first.is_some() { Poll::Ready(first) } else { Poll::Pending }
    })))
}
