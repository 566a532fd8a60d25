//! What this process and its children do on a signal.

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigHandler, Signal, signal};
use tokio::process::Command;

/// Ignores SIGHUP until a handler is installed. Returns whether SIGHUP was ignored already, as it
/// is under `nohup`.
pub fn ignore_hangup() -> bool {
    // SAFETY: ignoring a signal installs no handler, and the old handler is only compared.
    let old = unsafe { signal(Signal::SIGHUP, SigHandler::SigIgn) };
    matches!(old, Ok(SigHandler::SigIgn))
}

/// Makes the process that `command` starts ignore `signals`.
pub fn ignore_in_child(command: &mut Command, signals: &'static [Signal]) {
    // SAFETY: the closure makes only system calls that are async-signal-safe.
    unsafe {
        command.pre_exec(move || {
            for ignored in signals {
                signal(*ignored, SigHandler::SigIgn)?;
            }
            Ok(())
        });
    }
}

/// Makes the kernel send `signal` to the process that `command` starts, once the thread that
/// started it has ended.
pub fn send_on_parent_death(command: &mut Command, signal: Signal) {
    // SAFETY: the closure makes one system call, which is async-signal-safe.
    unsafe { command.pre_exec(move || Ok(set_pdeathsig(signal)?)) };
}
