//! A step's process, with all that it starts.

use std::io;
use std::os::fd::RawFd;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use nix::sys::signal::{self, killpg};
use nix::unistd::Pid;
use playbook_wire::{Cause, Failure, Signal};
use tokio::process::{Child, Command};

use super::pump::Pump;
use crate::channel::Link;

const GROUP_POLL: Duration = Duration::from_millis(10);

pub struct Process {
    child: Child,
    group: Pid,
    pub output: Pump,
}

impl Process {
    /// `inherited` descriptors stay open in the new process.
    pub fn spawn(
        mut command: Command,
        inherited: &[RawFd],
        merge_output: bool,
        link: &Link,
    ) -> io::Result<Self> {
        let (output, [stdout, stderr]) = Pump::start(link, merge_output)?;
        command.stdout(stdout).stderr(stderr);
        let inherited = inherited.to_vec();
        // SAFETY: the closure makes only system calls, which is all that a forked child may do.
        unsafe {
            command.pre_exec(move || {
                // Its own session lets us signal all that it starts. And a program that asks the
                // terminal for a password then fails, where in a background group it would hang.
                nix::unistd::setsid()?;
                nix::sys::prctl::set_pdeathsig(signal::SIGKILL)?;
                for &descriptor in &inherited {
                    nix::errno::Errno::result(libc::fcntl(descriptor, libc::F_SETFD, 0))?;
                }
                Ok(())
            });
        }
        let child = command.spawn()?;
        let pid = child.id().and_then(|pid| pid.try_into().ok()).ok_or(io::ErrorKind::NotFound)?;
        Ok(Self { child, group: Pid::from_raw(pid), output })
    }

    /// Waits for the process and its output, whatever children it leaves. After a signal to
    /// `link`, it passes that on and waits for the children too.
    pub async fn wait(&mut self, link: &Link) -> io::Result<ExitStatus> {
        let status = tokio::select! {
            biased;
            signal = link.signal_after(None) => self.stop(signal, link).await,
            status = self.child.wait() => status,
        };
        self.output.drain().await;
        status
    }

    /// Like `wait`, but if the future is dropped, all that the process started is killed.
    pub async fn wait_or_kill(mut self, link: &Link) -> io::Result<ExitStatus> {
        struct Kill(Option<Pid>);
        impl Drop for Kill {
            fn drop(&mut self) {
                if let Some(group) = self.0 {
                    let _ = killpg(group, signal::SIGKILL);
                }
            }
        }
        let mut kill = Kill(Some(self.group));
        let status = self.wait(link).await;
        kill.0.take();
        status
    }

    /// Resolves once the process itself has ended. Safe to cancel.
    pub async fn ended(&mut self) {
        let _ = self.child.wait().await;
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Whether it, or a child that it left, can still write to its output.
    pub fn holds_output(&self) -> bool {
        self.output.is_open()
    }

    async fn stop(&mut self, signal: Signal, link: &Link) -> io::Result<ExitStatus> {
        if signal == Signal::Terminate {
            let _ = killpg(self.group, signal::SIGTERM);
            let all_gone = async {
                let status = self.child.wait().await;
                // A shell dies at once, while its child may still be saving a checkpoint.
                while killpg(self.group, None).is_ok() {
                    tokio::time::sleep(GROUP_POLL).await;
                }
                status
            };
            tokio::select! {
                status = all_gone => return status,
                _ = link.signal_after(Some(signal)) => {}
            }
        }
        let _ = killpg(self.group, signal::SIGKILL);
        self.child.wait().await
    }
}

/// As a shell gives it.
pub fn exit_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|number| 128 + number)).unwrap_or(1).to_le_bytes()[0]
}

/// The failure of `subject`, a process that ended with `status`.
pub fn ended_badly(subject: &str, status: ExitStatus) -> Failure {
    let code = exit_code(status);
    let Some(number) = status.signal() else {
        return Failure::step(format!("{subject} ended with exit code {code}"))
            .cause(Cause::Exit(code));
    };
    let name = signal::Signal::try_from(number)
        .map_or_else(|_| format!("signal {number}"), |name| name.to_string());
    let failure = Failure::step(format!("{subject} was killed by {name} (exit code {code})"))
        .cause(Cause::Exit(code));
    if number == libc::SIGKILL {
        return failure.hint("if no one killed it, the system may have run out of memory");
    }
    failure
}

pub fn cannot_start(program: &Path, error: &io::Error) -> Failure {
    let failure =
        Failure::step(format!("cannot start {}: {error} (exit code 126)", program.display()));
    match error.kind() {
        io::ErrorKind::NotFound => {
            failure.hint("its `#!` line names a missing interpreter, or ends in CRLF")
        }
        io::ErrorKind::ArgumentListTooLong => {
            failure.hint("keep large values in the context, at $PLAYBOOK_CONTEXT")
        }
        _ => failure,
    }
}
