//! The command line.

mod agent;
mod alias;
mod args;
mod check;
mod clean;
mod context;
mod import;
mod input;
mod plan;
mod plugin;
mod run;

use std::io;

use clap::{CommandFactory, Parser};
use nix::errno::Errno;
use nix::sys::signal::Signal;
use playbook_wire::{Failure, Fault};

use self::args::{Args, Command};
use crate::report::Console;

/// Why playbook ends early. The user has already been told.
pub enum Stop {
    Fault(Fault),
    Signal(Signal),
    /// An exit code that the playbook chose.
    Code(u8),
    /// There was something to print, and nothing more to do.
    Answered,
}

pub fn exit_code(ending: &Result<(), Stop>) -> u8 {
    match ending {
        Ok(()) | Err(Stop::Answered) => 0,
        Err(Stop::Code(code)) => *code,
        Err(Stop::Fault(Fault::System)) => 1,
        Err(Stop::Fault(Fault::Usage)) => 2,
        Err(Stop::Fault(Fault::Invalid)) => 3,
        Err(Stop::Fault(Fault::Step)) => 4,
        Err(Stop::Fault(Fault::Refused)) => 5,
        Err(Stop::Signal(signal)) => 128 + *signal as u8,
    }
}

pub fn main() -> io::Result<Result<(), Stop>> {
    let words: Vec<_> = std::env::args_os().collect();
    let Some(words) = alias::translate(&words) else { return perform(&Args::parse_from(words)) };
    // Other tools have one code for all of their own failures.
    Ok(perform(&Args::parse_from(words))?.map_err(|stop| match stop {
        Stop::Fault(Fault::Usage | Fault::Invalid | Fault::Step) => Stop::Fault(Fault::System),
        other => other,
    }))
}

fn perform(args: &Args) -> io::Result<Result<(), Stop>> {
    if let Some(Command::Agent(agent)) = &args.command {
        return agent::run(agent).map(Ok);
    }
    let console = Console::install(args.display.verbosity(), args.display.color())?;
    block_on(async {
        let ending = match &args.command {
            None => return run::run(&args.run, &console).await,
            Some(Command::Shell(args)) => return run::shell(args, &console).await,
            Some(Command::Clean(args)) => clean::run(args, &console).await,
            Some(Command::Check(input)) => check::run(input, &console).await,
            Some(Command::Context(args)) => context::run(args, &console).await,
            Some(Command::Import(input)) => import::run(input, &console).await,
            Some(Command::Plugin(command)) => plugin::run(command, &console).await,
            Some(Command::Plan(args)) => plan::run(args, &console).await,
            Some(Command::Schema) => {
                console.answer(format!("{:#}\n", crate::spec::schema()));
                Ok(())
            }
            Some(Command::Completions { shell }) => {
                let mut script = Vec::new();
                clap_complete::generate(*shell, &mut Args::command(), "playbook", &mut script);
                console.answer(String::from_utf8_lossy(&script).into());
                Ok(())
            }
            Some(Command::Agent(_)) => Ok(()),
        };
        finish(ending, &console).await
    })
}

fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    // One thread: steps are other processes, and every hop between threads would slow each one.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let output = runtime.block_on(work);
    runtime.shutdown_background();
    Ok(output)
}

fn refuse(failure: Failure, console: &Console) -> Stop {
    let fault = failure.fault;
    console.diagnostic(&failure.into());
    Stop::Fault(fault)
}

/// Waits until all is printed. Output that was lost on the way is no success.
async fn finish(ending: Result<(), Stop>, console: &Console) -> Result<(), Stop> {
    console.printer.flush().await;
    match console.printer.stdout_error() {
        None => ending,
        Some(Errno::EPIPE) => ending.and(Err(Stop::Signal(Signal::SIGPIPE))),
        Some(error) => {
            let stop = refuse(
                Failure::system(format!("cannot write to stdout: {}", error.desc())),
                console,
            );
            console.printer.flush().await;
            Err(stop)
        }
    }
}
