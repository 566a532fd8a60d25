//! `--detach`: a child process plans the run on the user's terminal, and then leaves the terminal.
//! The parent prints the run's id, or else ends as the child does.

use std::fs::File;
use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::path::{Path, PathBuf};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};
use playbook_driver::history::{History, Limits};
use playbook_driver::plan::{Plan, Role};
use playbook_format::diagnostic::Diagnostic;
use playbook_protocol::{Failure, Fault};
use playbook_system::lock;
use playbook_system::process::current;

use super::{Stop, args};
use crate::display::Console;

pub enum Forked {
    /// This is the process that the user has started, and its work is done.
    Parent(Result<(), Stop>),
    Child(Handover),
}

/// What a run needs to leave its terminal. The default is for a Slurm job, which has no parent.
#[derive(Default)]
pub struct Handover {
    /// The child's pipe to the parent, which takes the run's id.
    parent: Option<PipeWriter>,
    /// The file through which `playbook stop` reaches a moved driver.
    stop_file: Option<PathBuf>,
}

/// Call this while the process has one thread.
pub fn fork() -> io::Result<Forked> {
    let (reader, writer) = io::pipe()?;
    match current::fork()? {
        ForkResult::Child => Ok(Forked::Child(Handover { parent: Some(writer), stop_file: None })),
        ForkResult::Parent { child } => {
            drop(writer);
            await_id(reader, child).map(Forked::Parent)
        }
    }
}

fn await_id(pipe: PipeReader, child: Pid) -> io::Result<Result<(), Stop>> {
    let mut line = String::new();
    if BufReader::new(pipe).read_line(&mut line)? > 0 {
        let unprinted = |error| {
            io::Error::other(format!("cannot print the id of the run {}: {error}", line.trim()))
        };
        return io::stdout().write_all(line.as_bytes()).map(Ok).map_err(unprinted);
    }
    Ok(match waitpid(child, None)? {
        WaitStatus::Exited(_, 0) => Ok(()),
        WaitStatus::Exited(_, code) => Err(Stop::Code(code.try_into().unwrap_or(1))),
        WaitStatus::Signaled(_, signal, _) => Err(Stop::Signal(signal)),
        _ => Err(Stop::Fault(Fault::System)),
    })
}

/// Returns the history that will have the run. Fails if the run needs a terminal, or if no one
/// could find it again.
pub fn check(args: &args::Run, plan: &Plan) -> Result<History, Diagnostic> {
    let usage = |message: &str| Diagnostic::from(Failure::new(Fault::Usage, message));
    if args.json.as_deref() == Some(Path::new("-")) {
        return Err(usage("a detached run has no stdout for `--json -`").help("give --json a file"));
    }
    let mut steps = plan.steps.iter().filter(|step| step.role == Role::Runs);
    if let Some(step) =
        steps.find(|step| step.options().interactive || step.action() == Some("sys_shell"))
    {
        return Err(usage("a detached run has no terminal for this interactive step")
            .at(step.span())
            .help("leave the step out with --skip-tags, or run without --detach"));
    }
    if Limits::of(plan.run())?.is_none() {
        return Err(usage("a detached run must be recorded, or its output would be lost")
            .help("unset PLAYBOOK_HISTORY"));
    }
    let history = History::of(plan.run(), &plan.mode.started_in)?;
    history.check_writable().map_err(|error| {
        Failure::system(format!("cannot record the run, which --detach needs: {error}"))
            .hint("set XDG_STATE_HOME to a folder that you can write to")
    })?;
    Ok(history)
}

impl Handover {
    pub fn obeying(self, stop_file: Option<PathBuf>) -> Self {
        Self { stop_file, ..self }
    }

    /// Leaves the terminal and its session. Call this once the run `id` has its record, and before
    /// its first step. If this fails, the process exits.
    pub fn complete(self, history: &History, id: &str, console: &Console) {
        let left = history.find(id).map_err(io::Error::other).and_then(|record| {
            let notes = record.create_notes()?;
            let nothing = File::options().read(true).write(true).open("/dev/null")?;
            if self.parent.is_some() {
                unistd::setsid()?;
            }
            console.printer.detach();
            unistd::dup2_stdin(&nothing)?;
            unistd::dup2_stdout(&nothing)?;
            unistd::dup2_stderr(&notes)?;
            // The lock tells `attach` when the process is gone, and its reports are written.
            let _ = lock::hold(&notes);
            std::mem::forget(notes);
            Ok(())
        });
        if let Err(error) = left {
            let _ = writeln!(io::stderr(), "error: cannot detach the run: {error}");
            std::process::exit(1);
        }
        if let Some(file) = self.stop_file {
            super::moved::arrival::obey_stop_file(file);
        }
        if let Some(mut parent) = self.parent {
            // If the parent is gone, `playbook runs` still lists the run.
            let _ = parent.write_all(format!("{id}\n").as_bytes());
        }
    }
}
