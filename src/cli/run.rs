//! `playbook FILE`, and `playbook shell`, which is a run of one step.

use std::future::pending;
use std::path::{Path, PathBuf};
use std::time::Duration;

use playbook_driver::DriverContext;
use playbook_driver::plan::{Placement, RunMode};
use playbook_driver::schedule::Frontend;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::paths;
use playbook_protocol::{Failure, Fault};

use super::input::report;
use super::keyboard::Keyboard;
use super::{Stop, args, finish, refuse, signals};
use crate::display::{Console, Purpose, Readers};
use crate::ready::Ready;

/// After a signal, how long a reader of our output may keep us from exiting.
const LAST_WRITE: Duration = Duration::from_secs(2);

pub async fn run(args: &args::Run, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let prepared = async {
        spare_the_playbook(args).map_err(|failure| refuse(failure, console))?;
        // An importer may change the working directory.
        let from_here = |path: &PathBuf| {
            if path == Path::new("-") {
                path.clone()
            } else {
                std::path::absolute(path).unwrap_or(path.clone())
            }
        };
        let json = args.json.as_ref().map(from_here);
        let page = args.report.as_ref().map(from_here);
        let options = args.options();
        let placement = args.arg_resume.map_or(Placement::AsWritten, Placement::Resume);
        let manner = RunMode { placement, attended: args.interactive, ..RunMode::default() };
        let (plan, _) = args.input.plan(&options, manner, driver, console).await?;
        let ready = Ready::new(plan, &options);
        let mut problems = Diagnostics::default();
        ready.read_secrets(&mut problems).await;
        report(&problems, console)?;
        let readers = Readers::with_files(console, json.as_deref(), page.as_deref());
        Ok((ready, readers.map_err(|error| refuse(error.into(), console))?))
    };
    execute(prepared.await, console).await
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
    let options = args.options();
    let manner = RunMode { attended: true, shell: true, unrecorded: true, ..RunMode::default() };
    let planned = args.input.plan(&options, manner, driver, console).await;
    let prepared = planned
        .map(|(plan, _)| (Ready::new(plan, &options), Readers::terminal(console, Purpose::Shell)));
    execute(prepared, console).await
}

async fn execute(
    prepared: Result<(Ready, Readers<'_>), Stop>,
    console: &Console,
) -> Result<(), Stop> {
    // Until the plan stands there is nothing to clean up, so a signal just ends the process.
    let listen = |prepared| {
        Ok((prepared, signals::listen().map_err(|error| refuse(error.into(), console))?))
    };
    let ((mut ready, readers), interrupts) = match prepared.and_then(listen) {
        Ok(listening) => listening,
        Err(stop) => return finish(Err(stop), console).await,
    };
    let keyboard = Keyboard::default();
    let frontend = Frontend { observer: &readers, interrupts: &interrupts, input: Some(&keyboard) };
    let summary = tokio::select! {
        biased;
        never = readers.animate() => match never {},
        summary = ready.run(frontend) => summary,
    };
    drop(keyboard);
    let recorded = readers.finish().map_err(|failure| refuse(failure, console));
    let stop = || interrupts.cause().map_or(Ok(()), |signal| Err(Stop::Signal(signal)));

    if interrupts.cause().is_none() {
        tokio::select! {
            ending = finish(summary.outcome.and(recorded), console) => return ending,
            _ = interrupts.next(pending(), ready.plan.run()) => {}
        }
    }
    tokio::time::timeout(LAST_WRITE, finish(stop(), console)).await.unwrap_or_else(|_| stop())
}
