//! The command line.

mod agent;
mod alias;
mod args;
mod attach;
mod cache;
mod check;
mod clean;
mod completion;
mod context;
mod detach;
mod exit;
mod history;
mod import;
mod input;
mod keyboard;
mod list;
mod lock;
mod moved;
mod nearest;
mod parse;
mod plan;
mod plugin;
mod policy;
mod run;
mod schema;
mod signals;
mod stop;
mod targets;
mod watch;

use std::io;
use std::io::Write;
use std::process::ExitCode;

use clap::CommandFactory;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use playbook_driver::DriverContext;
use playbook_driver::schedule::Stop;
use playbook_protocol::{Failure, Fault};
use playbook_system::process::descriptors;
use playbook_system::process::tree::Guardian;
use playbook_system::run_context::RunContext;

use self::args::{Args, Command};
use self::detach::{Forked, Handover};
use self::moved::arrival::{Arriving, Role};
use self::moved::launch::Typed;
use crate::display::Console;

/// The `playbook` command: parses the arguments of the process, and does what they ask.
///
/// Unlike the rest of the library, this prints, installs signal handlers and may exit. Call it only
/// from `main`, before any thread has started.
pub fn command_line() -> ExitCode {
    let outcome = parse_and_dispatch().unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        Err(Stop::Fault(Fault::System))
    });
    ExitCode::from(outcome.err().map_or(0, Stop::exit_code))
}

fn parse_and_dispatch() -> io::Result<Result<(), Stop>> {
    let words: Vec<_> = std::env::args_os().collect();
    let Some((words, codes)) = alias::translate(&words) else {
        return dispatch(parse::parse(&words));
    };
    Ok(dispatch(parse::parse(&words))?.map_err(|stop| exit::for_other_tool(stop, codes)))
}

fn dispatch(args: Args) -> io::Result<Result<(), Stop>> {
    descriptors::raise_limit();
    let Some(Command::Agent(agent)) = &args.command else {
        return dispatch_in(args, RunContext::from_process(), None);
    };
    let Some(folder) = &agent.drive else { return agent::run(agent).map(Ok) };
    let (arriving, args, run) = Arriving::open(folder, agent.role)?;
    dispatch_in(args, run, Some(arriving))
}

fn dispatch_in(
    mut args: Args,
    mut run: RunContext,
    arriving: Option<Arriving>,
) -> io::Result<Result<(), Stop>> {
    let mut entered = Ok(());
    let mut typed = args.run.on.is_some().then(|| Typed::note(&mut args.run));
    if let Some(Command::Run(mut targets)) =
        args.command.take_if(|it| matches!(it, Command::Run(_)))
    {
        typed = targets.run.on.is_some().then(|| Typed::note(&mut targets.run));
        entered = targets.enter(&mut run).map(|entered| args.run = entered);
    }
    let role = arriving.as_ref().map(|arriving| arriving.role);
    let handover = match (args.run.detach && typed.is_none()).then(detach::fork).transpose()? {
        Some(Forked::Parent(outcome)) => return Ok(outcome),
        Some(Forked::Child(handover)) => Some(handover),
        None => (role == Some(Role::Job)).then(Handover::default),
    };
    let handover = handover.map(|it| it.obeying(arriving.as_ref().map(Arriving::stop_file)));
    let relocation = arriving.map(|arriving| arriving.settle(&args.run, &mut run)).transpose()?;
    let _guardian = match &args.command {
        None if handover.is_some() => Some(Guardian::start_without_streams()?),
        None | Some(Command::Shell(_) | Command::Plugin(_) | Command::Lock(_)) => {
            Some(Guardian::start()?)
        }
        _ => {
            run = run.only_inspecting();
            None
        }
    };
    let console = Console::install(args.display.verbosity(), args.display.color(), run.mask())?;
    let mut driver = DriverContext::new(run, crate::backends);
    driver.relocation = relocation.unwrap_or(driver.relocation);
    block_on(async {
        if let Err(failure) = entered {
            return finish(Err(print_failure(failure, &console)), &console).await;
        }
        if let Some((host, typed)) = args.run.on.as_ref().zip(typed) {
            let launch = moved::launch::run(&args.run, host, typed, &driver, &console);
            return finish(Box::pin(launch).await, &console).await;
        } else if role == Some(Role::Check) {
            let prepared = run::prepare(&args.run, &args.run.options(), &driver, &console).await;
            return finish(prepared.map(drop), &console).await;
        }
        Box::pin(moved::updates::before(args.command.as_ref(), &driver.run, &console)).await;
        execute(&args, handover, &driver, &console).await
    })
}

async fn execute(
    args: &Args,
    handover: Option<Handover>,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let failed = |failure| print_failure(failure, console);
    let outcome = match &args.command {
        None if args.run.watch => {
            return Box::pin(watch::run(&args.run, driver, console)).await;
        }
        None => return Box::pin(run::run(&args.run, handover, driver, console)).await,
        Some(Command::Shell(args)) => return run::shell(args, driver, console).await,
        Some(Command::Clean(args)) => clean::run(args, driver, console).await,
        Some(Command::Cache(args)) => cache::run(args, driver, console).await,
        Some(Command::Attach(args)) => attach::run(&args.run, driver, console).await,
        Some(Command::Stop(args)) => stop::run(&args.run, driver, console).await.map_err(failed),
        Some(Command::Check(input)) => check::run(input, driver, console).await,
        Some(Command::Context(args)) => context::run(args, driver, console).await,
        Some(Command::Import(input)) => import::run(input, driver, console).await,
        Some(Command::Plugin(command)) => plugin::run(command, driver, console).await,
        Some(Command::Policy(command)) => policy::run(command, driver, console).await,
        Some(Command::Plan(args)) => plan::run(args, driver, console).await,
        Some(Command::Lock(args)) => lock::run(args, driver, console).await,
        Some(Command::Runs(args)) => {
            history::runs::run(args, driver, console).await.map_err(failed)
        }
        Some(Command::Show(args)) => history::show::run(args, driver, console).map_err(failed),
        Some(Command::Logs(args)) => {
            history::logs::run(args, driver, console).await.map_err(failed)
        }
        Some(Command::Results(args)) => {
            history::results::run(args, driver, console).map_err(failed)
        }
        Some(Command::Diff(args)) => history::diff::run(args, driver, console).map_err(failed),
        Some(Command::Why(args)) => history::why::run(args, driver, console).map_err(failed),
        Some(Command::Schema(args)) => schema::run(args, driver, console).await,
        Some(Command::Completions { shell }) => {
            console.print(completion::script(*shell));
            Ok(())
        }
        Some(Command::Complete { line }) => {
            console.print(completion::candidates(line, driver).await);
            Ok(())
        }
        Some(Command::List(args)) => list::run(args, driver, console).await,
        Some(Command::Help { usage, playbook, profiles }) => {
            list::help(usage, playbook, profiles, driver, console).await;
            Ok(())
        }
        Some(Command::Man { folder }) => clap_mangen::generate_to(Args::command(), folder)
            .map_err(|error| print_failure(error.into(), console)),
        Some(Command::Agent(_) | Command::Run(_)) => Ok(()),
    };
    finish(outcome, console).await
}

fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    // The runtime has one thread: steps are other processes, and every switch between threads would
    // slow each step.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let output = runtime.block_on(work);
    runtime.shutdown_background();
    Ok(output)
}

/// Prints `failure`, and returns the matching reason to stop.
fn print_failure(failure: Failure, console: &Console) -> Stop {
    let fault = failure.fault;
    console.diagnostic(&failure.into());
    Stop::Fault(fault)
}

/// Waits until all output is printed. Output that could not be written fails the command.
async fn finish(outcome: Result<(), Stop>, console: &Console) -> Result<(), Stop> {
    console.printer.flush().await;
    match console.printer.stdout_error() {
        None => outcome,
        Some(Errno::EPIPE) => outcome.and(Err(Stop::Signal(Signal::SIGPIPE))),
        Some(error) => {
            let stop = print_failure(
                Failure::system(format!("cannot write to stdout: {}", error.desc())),
                console,
            );
            console.printer.flush().await;
            Err(stop)
        }
    }
}
