//! `playbook FILE`, and `playbook shell`, which is a run of one step.

use std::future::pending;
use std::path::{Path, PathBuf};
use std::time::Duration;

use playbook_driver::plan::{Manner, Placement, Plan, Step};
use playbook_driver::schedule::{Frontend, Options, Secrets};
use playbook_driver::{DriverContext, schedule};
use playbook_format::diagnostic::Diagnostics;
use playbook_format::paths;
use playbook_protocol::{Failure, Fault};

use super::keyboard::Keyboard;
use super::{Stop, args, finish, refuse, signals};
use crate::display::{Console, Purpose, Readers};

/// After a signal, how long a reader of our output may keep us from exiting.
const LAST_WRITE: Duration = Duration::from_secs(2);

/// How many jobs may be in a back end's queue, unless -j says.
const QUEUED: usize = 64;

struct Ready<'a> {
    plan: Plan,
    options: Options,
    secrets: Secrets,
    readers: Readers<'a>,
}

pub async fn run(args: &args::Run, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let ready = async {
        spare_the_playbook(args).map_err(|failure| refuse(failure, console))?;
        // An importer may change the working directory.
        let from_here = |path: &PathBuf| {
            if path == Path::new("-") {
                path.clone()
            } else {
                std::path::absolute(path).unwrap_or(path.clone())
            }
        };
        let (json, report) =
            (args.json.as_ref().map(from_here), args.report.as_ref().map(from_here));
        let placement = args.arg_resume.map_or(Placement::AsWritten, Placement::Resume);
        let manner = Manner { placement, attended: args.interactive, ..Manner::default() };
        let (plan, _) = args.input.plan(args.choice.selection(), manner, driver, console).await?;
        let secrets = secrets_of(&plan, console).await?;
        let readers = Readers::with_files(console, json.as_deref(), report.as_deref());
        // Finding out the cores costs as much as a step, and most playbooks are one line of them.
        let is_line = plan
            .steps
            .iter()
            .all(|step| step.followers.len() <= 1 && !step.has_matrix() && !step.is_fork())
            && plan.steps.iter().filter(|step| step.waits.is_empty()).count() <= 1;
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let jobs = if args.interactive || is_line {
            1
        } else {
            args.jobs.map_or_else(cores, |jobs| jobs.get().into())
        };
        let queued = (args.jobs.is_none()
            && !args.interactive
            && !is_line
            && plan.steps.iter().any(Step::is_queued))
        .then_some(QUEUED);
        Ok(Ready {
            options: Options {
                jobs,
                queued,
                keep_going: args.keep_going,
                ..args.choice.options(false)
            },
            plan,
            secrets,
            readers: readers.map_err(|error| refuse(error.into(), console))?,
        })
    };
    execute(ready.await, console).await
}

async fn secrets_of(plan: &Plan, console: &Console) -> Result<Secrets, Stop> {
    let (secrets, mut problems) = (Secrets::take_from_environment(plan), Diagnostics::default());
    Box::pin(secrets.read_ahead(plan, &mut problems)).await;
    console.diagnostics(&problems);
    problems.fault().map_or(Ok(secrets), |fault| Err(Stop::Fault(fault)))
}

/// `--json` is easily taken for a flag with no value.
fn spare_the_playbook(args: &args::Run) -> Result<(), Failure> {
    let playbook = args.input.file.as_deref().filter(|path| path.is_file()).map(paths::resolve);
    for (flag, path) in [("--json", &args.json), ("--report", &args.report)] {
        if path.is_some() && path.as_deref().map(paths::resolve) == playbook {
            let message = format!("{flag} would overwrite the playbook itself");
            return Err(Failure::new(Fault::Usage, message).hint("give it a file of its own"));
        }
    }
    Ok(())
}

/// `playbook shell FILE STEP`. It ends with the shell's own exit code.
pub async fn shell(
    args: &args::OneStep,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let manner = Manner { attended: true, shell: true, unrecorded: true, ..Manner::default() };
    let ready =
        args.input.plan(args.selection(), manner, driver, console).await.map(|(plan, _)| Ready {
            secrets: Secrets::take_from_environment(&plan),
            plan,
            options: args::Choice::default().options(false),
            readers: Readers::terminal(console, Purpose::Shell),
        });
    execute(ready, console).await
}

async fn execute(ready: Result<Ready<'_>, Stop>, console: &Console) -> Result<(), Stop> {
    // Until the plan stands there is nothing to clean up, so a signal just ends the process.
    let listening =
        |ready| Ok((ready, signals::listen().map_err(|error| refuse(error.into(), console))?));
    let (ready, interrupts) = match ready.and_then(listening) {
        Ok(ready) => ready,
        Err(stop) => return finish(Err(stop), console).await,
    };
    let keyboard = Keyboard::default();
    let frontend =
        Frontend { observer: &ready.readers, interrupts: &interrupts, input: Some(&keyboard) };
    let summary = tokio::select! {
        biased;
        never = ready.readers.animate() => match never {},
        summary = Box::pin(schedule::run(&ready.plan, ready.options, ready.secrets, frontend)) => summary,
    };
    drop(keyboard);
    let recorded = ready.readers.finish().map_err(|failure| refuse(failure, console));
    let stop = || interrupts.cause().map_or(Ok(()), |signal| Err(Stop::Signal(signal)));

    if interrupts.cause().is_none() {
        tokio::select! {
            ending = finish(summary.outcome.and(recorded), console) => return ending,
            _ = interrupts.next(pending(), ready.plan.run()) => {}
        }
    }
    tokio::time::timeout(LAST_WRITE, finish(stop(), console)).await.unwrap_or_else(|_| stop())
}
