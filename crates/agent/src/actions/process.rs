//! A step's process, with all that it starts.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;

use nix::sys::signal;
use nix::sys::signal::killpg;
use nix::unistd::Pid;
use playbook_protocol::{Cause, Failure, Signal, Stdin};
use playbook_system::channel::JobLink;
use playbook_system::process::child::Child;
use playbook_system::process::spawn::Command;
use playbook_system::process::tree::{ProcessTree, within_grace};

use super::feeder;
use super::feeder::Feeder;
use super::metrics::Metrics;
use super::peak_memory::PeakMemory;
use super::process_env::ProcessEnv;
use super::pump::Pump;
use super::python::step_module;

/// A child process, with its descendants, input and output.
pub struct Process {
    child: Child,
    pub tree: ProcessTree,
    feeder: Option<Feeder>,
    is_terminal: bool,
    stop_signal: signal::Signal,
    /// Whether Ctrl-C reaches the process as INT. Most programs expect TERM from a supervisor.
    pub takes_interrupt: bool,
    pub output: Pump,
    pub metrics: Metrics,
    pub memory: PeakMemory,
}

impl Process {
    /// Starts `command`. With `Stdin::Empty`, the command keeps the streams that it has.
    pub fn spawn(
        mut command: Command,
        env: &ProcessEnv,
        stdin: Stdin,
        link: &JobLink,
    ) -> io::Result<Self> {
        let (output, feed) = connect(&mut command, env.merge_output, stdin, link)?;
        let is_terminal = command.takes_terminal;
        let metrics = Metrics::new()?;
        command.env(Metrics::VARIABLE, metrics.path());
        command.env(step_module::VARIABLE, step_module::search_path()?);
        let (child, tree) = command.spawn()?;
        let mut process = Self::of(child, tree, output, metrics);
        process.feeder = feed.map(|to| Feeder::start(to, is_terminal, link)).transpose()?;
        process.is_terminal = is_terminal;
        process.stop_signal = env.stop_signal;
        Ok(process)
    }

    /// Wraps a running `child`, which leads a session of its own and has no input.
    pub fn of(child: Child, tree: ProcessTree, output: Pump, metrics: Metrics) -> Self {
        Self {
            child,
            tree,
            feeder: None,
            is_terminal: false,
            stop_signal: signal::SIGTERM,
            takes_interrupt: false,
            output,
            metrics,
            memory: PeakMemory::default(),
        }
    }

    pub fn pid(&self) -> Pid {
        self.child.pid
    }

    /// Waits for the process and its output, but not for children that it leaves. If `link` is
    /// signalled, passes the signal on and waits for the children too.
    pub async fn wait(&mut self, link: &JobLink) -> io::Result<ExitStatus> {
        let status = tokio::select! {
            biased;
            signal = link.signal_after(None) => self.stop(signal, link).await,
            status = self.watch(link) => status,
        };
        self.feeder = None;
        self.memory.note(self.child.peak_memory());
        self.drain(link).await;
        status
    }

    /// Waits until all output and metrics that were written before this call have been sent on.
    pub async fn drain(&mut self, link: &JobLink) {
        self.output.drain().await;
        self.metrics.drain(link).await;
    }

    /// Like `wait`, but if the process is dropped meanwhile, all that it started is killed.
    pub async fn wait_or_kill(&mut self, link: &JobLink) -> io::Result<ExitStatus> {
        self.tree.set_kill_on_drop(true);
        let status = self.wait(link).await;
        self.tree.set_kill_on_drop(false);
        status
    }

    /// Forwards the metrics and samples the memory until the process itself has ended. Safe to
    /// cancel.
    pub async fn watch(&mut self, link: &JobLink) -> io::Result<ExitStatus> {
        let pid = self.pid();
        tokio::select! {
            biased;
            status = self.child.wait() => status,
            never = self.metrics.follow(link) => match never {},
            never = self.memory.follow(pid) => match never {},
        }
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Whether a process that has been waited for has left children behind.
    pub fn lingers(&self) -> bool {
        // A live process with the same pid is an unrelated one that has reused the number.
        self.output.is_open()
            || killpg(self.pid(), None).is_ok() && signal::kill(self.pid(), None).is_err()
    }

    /// Stops all that a failed step has left running: with TERM, and after the grace time with
    /// KILL.
    pub async fn stop_descendants(&mut self, link: &JobLink) {
        if !self.has_ended() || self.tree.has_descendants() {
            self.tree.signal(signal::SIGTERM);
            if !within_grace(self.tree.gone(), link).await {
                self.tree.kill(link.run()).await;
            }
            self.drain(link).await;
        }
    }

    async fn stop(&mut self, signal: Signal, link: &JobLink) -> io::Result<ExitStatus> {
        if signal != Signal::Kill {
            let interrupts = signal == Signal::Interrupt
                && self.takes_interrupt
                && self.stop_signal == signal::SIGTERM;
            self.tree.signal(match signal {
                Signal::TimeLimit(number) => number.try_into().unwrap_or(self.stop_signal),
                _ if interrupts => signal::SIGINT,
                _ => self.stop_signal,
            });
            if self.is_terminal {
                // An interactive shell ignores TERM, but passes HUP on to its jobs.
                let _ = killpg(self.pid(), signal::SIGHUP);
            }
            let all_gone = async {
                let status = self.child.wait().await;
                if interrupts {
                    // A command that a shell has put in the background ignores INT.
                    self.tree.signal(signal::SIGTERM);
                }
                // A shell dies at once, while its child may still be saving a checkpoint.
                self.tree.gone().await;
                status
            };
            tokio::select! {
                status = all_gone => return status,
                _ = link.signal_after(Some(Signal::Terminate)) => {}
            }
        }
        self.tree.kill(link.run()).await;
        self.child.wait().await
    }
}

/// Gives `command` its streams. Returns the pump, and where its input is to be written.
fn connect(
    command: &mut Command,
    merge: bool,
    stdin: Stdin,
    link: &JobLink,
) -> io::Result<(Pump, Option<OwnedFd>)> {
    if let Stdin::Terminal(size) = stdin {
        let (ours, theirs) = feeder::terminal(size)?;
        command.streams = [theirs.try_clone()?, theirs.try_clone()?, theirs].map(Some);
        command.takes_terminal = true;
        return Ok((Pump::of_terminal(ours.try_clone()?, link)?, Some(ours)));
    }
    let (pump, [stdout, stderr]) = Pump::start(link, merge)?;
    command.streams[1].get_or_insert(stdout.into());
    command.streams[2].get_or_insert(stderr.into());
    if stdin == Stdin::Empty {
        return Ok((pump, None));
    }
    let (theirs, ours) = io::pipe()?;
    command.streams[0] = Some(theirs.into());
    Ok((pump, Some(ours.into())))
}

/// The exit code as a shell reports it: 128 plus the number for a signal.
pub fn exit_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|number| 128 + number)).unwrap_or(1).to_le_bytes()[0]
}

/// The failure of `subject`, a process that ended with `status`.
pub fn exit_failure(subject: &str, status: ExitStatus) -> Failure {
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
