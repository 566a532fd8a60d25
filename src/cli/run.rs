//! `playbook FILE`, and `playbook shell`, which is a run of one step.

use std::future::pending;
use std::path::{Path, PathBuf};
use std::time::Duration;

use playbook_driver::DriverContext;
use playbook_driver::plan::{Placement, RunMode};
use playbook_driver::schedule::{Frontend, Interrupts, UserInput};
use playbook_format::diagnostic::Diagnostics;
use playbook_format::paths;
use playbook_protocol::{Failure, Fault};
use playbook_system::run_context::RunContext;

use super::detach::Handover;
use super::input::report;
use super::keyboard::Keyboard;
use super::{Stop, args, detach, finish, print_failure, signals};
use crate::Options;
use crate::display::{Console, Observers, OutputFiles, RunKind};
use crate::runnable::RunnablePlan;

/// How long a stalled reader of the output may delay the exit after a signal.
pub const LAST_WRITE: Duration = Duration::from_secs(2);

/// A run that is ready to start, with those who will observe it.
pub type Prepared<'a> = (RunnablePlan, Observers<'a>);

pub async fn run(
    args: &args::Run,
    handover: Option<Handover>,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let prepared = match (prepare(args, &args.options(), driver, console).await, handover) {
        (Ok(prepared), Some(handover)) => detached(prepared, args, handover, console).await,
        (prepared, _) => prepared,
    };
    start(prepared, console).await
}

/// Makes the run leave the terminal once it is recorded.
async fn detached<'a>(
    (runnable, observers): Prepared<'a>,
    args: &args::Run,
    handover: Handover,
    console: &'a Console,
) -> Result<Prepared<'a>, Stop> {
    let history = detach::check(args, &runnable.plan).map_err(|refusal| {
        console.diagnostic(&refusal);
        Stop::Fault(refusal.fault.unwrap_or(Fault::Usage))
    })?;
    console.printer.flush().await;
    let leave = move |id: &str| handover.complete(&history, id, console);
    Ok((runnable, observers.detached(console, leave)))
}

/// Plans the run, and creates its output files.
pub async fn prepare<'a>(
    args: &args::Run,
    options: &Options,
    driver: &DriverContext,
    console: &'a Console,
) -> Result<Prepared<'a>, Stop> {
    check_output_paths(args).map_err(|failure| print_failure(failure, console))?;
    // An importer may change the working directory.
    let from_here = |path: &PathBuf| {
        if path == Path::new("-") {
            path.clone()
        } else {
            std::path::absolute(path).unwrap_or(path.clone())
        }
    };
    let files = OutputFiles {
        json: args.json.as_ref().map(from_here),
        page: args.report.as_ref().map(from_here),
        junit: args.junit.as_ref().map(from_here),
    };
    files.paths().for_each(|path| driver.watchlist.add_output(path));
    let (plan, _) = args.input.plan(options, mode_of(args), driver, console).await?;
    let runnable = RunnablePlan::new(plan, options);
    let mut problems = Diagnostics::default();
    runnable.read_secrets(&mut problems).await;
    report(&problems, console)?;
    let observers = Observers::with_files(console, &files, runnable.plan.run());
    Ok((runnable, observers.map_err(|error| print_failure(error.into(), console))?))
}

pub fn mode_of(args: &args::Run) -> RunMode {
    let placement = args.arg_resume.map_or(Placement::AsWritten, Placement::Resume);
    RunMode { placement, attended: args.interactive, ..RunMode::default() }
}

/// Fails if an output file is the playbook, since `--json` is easily taken for a flag with no
/// value.
pub fn check_output_paths(args: &args::Run) -> Result<(), Failure> {
    let playbook = args.input.file.as_deref().filter(|path| path.is_file()).map(paths::resolve);
    for (flag, path) in
        [("--json", &args.json), ("--report", &args.report), ("--junit", &args.junit)]
    {
        if path.is_some() && path.as_deref().map(paths::resolve) == playbook {
            let message = format!("{flag} would overwrite the playbook itself");
            return Err(Failure::new(Fault::Usage, message).hint("give it a file of its own"));
        }
    }
    Ok(())
}

/// Runs `playbook shell FILE STEP`, which ends with the shell's own exit code.
pub async fn shell(
    args: &args::OneStep,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let options = args.options();
    let mode = RunMode { attended: true, shell: true, unrecorded: true, ..RunMode::default() };
    let planned = args.input.plan(&options, mode, driver, console).await;
    let prepared = planned.map(|(plan, _)| {
        (RunnablePlan::new(plan, &options), Observers::terminal(console, RunKind::Shell))
    });
    start(prepared, console).await
}

async fn start(prepared: Result<Prepared<'_>, Stop>, console: &Console) -> Result<(), Stop> {
    // Until the plan stands there is nothing to clean up, so a signal just ends the process.
    let listen = |prepared| {
        Ok((prepared, signals::listen().map_err(|error| print_failure(error.into(), console))?))
    };
    match prepared.and_then(listen) {
        Ok((prepared, interrupts)) => execute(prepared, &interrupts, console).await,
        Err(stop) => finish(Err(stop), console).await,
    }
}

pub async fn execute(
    (mut runnable, observers): Prepared<'_>,
    interrupts: &Interrupts,
    console: &Console,
) -> Result<(), Stop> {
    let keyboard = Keyboard::default();
    let frontend = Frontend { observer: &observers, interrupts, input: Some(&keyboard) };
    let run = runnable.plan.run().clone();
    let conclude = async |outcome: Result<(), Stop>| {
        keyboard.release();
        wait_for_output(outcome.and(observers.finish()), interrupts, &run, console).await
    };
    tokio::select! {
        biased;
        never = observers.animate() => match never {},
        ended = runnable.run_and_conclude(frontend, conclude) => match ended {
            Ok(summary) => summary.outcome,
            Err(refusal) => finish(report(&refusal, console), console).await,
        },
    }
}

/// Waits until all is printed, or after a signal for `LAST_WRITE` at most.
async fn wait_for_output(
    outcome: Result<(), Stop>,
    interrupts: &Interrupts,
    run: &RunContext,
    console: &Console,
) -> Result<(), Stop> {
    let stop = || interrupts.cause().map_or(Ok(()), |signal| Err(Stop::Signal(signal)));
    if interrupts.cause().is_none() {
        tokio::select! {
            outcome = finish(outcome, console) => return outcome,
            _ = interrupts.next(pending(), run) => {}
        }
    }
    tokio::time::timeout(LAST_WRITE, finish(stop(), console)).await.unwrap_or_else(|_| stop())
}
