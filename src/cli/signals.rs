//! The signals that interrupt a run.

use std::io;
use std::task::Poll;

use futures_util::{Stream, stream};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::getppid;
use playbook_driver::schedule::Interrupts;
use playbook_system::signals;
use tokio::signal::unix;
use tokio::signal::unix::SignalKind;

/// Installs the signal handlers, which stay until the process ends.
pub fn listen() -> io::Result<Interrupts> {
    stream().map(Interrupts::new)
}

/// Like `listen`, as a stream of the signals that come from here on.
pub fn stream() -> io::Result<impl Stream<Item = Signal>> {
    stop_with_client()?;
    let mut listeners = Vec::new();
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGQUIT, Signal::SIGHUP] {
        // Under `nohup`, SIGHUP is ignored already and stays so.
        if signal != Signal::SIGHUP || !signals::ignore_hangup() {
            listeners.push((signal, unix::signal(SignalKind::from_raw(signal as i32))?));
        }
    }
    Ok(stream::poll_fn(move |context| {
        let first = listeners.iter_mut().find_map(|(signal, listener)| {
            listener.poll_recv(context).is_ready().then_some(*signal)
        });
        if first.is_some() { Poll::Ready(first) } else { Poll::Pending }
    }))
}

/// Asks for TERM when the program that started this process dies, if that program has asked for it.
/// A restarted Jupyter kernel would otherwise leave its run going, with no one to read or stop it.
#[expect(clippy::disallowed_methods, reason = "the parent belongs to the process")]
fn stop_with_client() -> nix::Result<()> {
    if std::env::var("PLAYBOOK_CLIENT_PID").is_ok_and(|pid| pid == getppid().to_string()) {
        set_pdeathsig(Signal::SIGTERM)?;
    }
    Ok(())
}
