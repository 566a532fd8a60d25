//! `--watch`: runs the playbook again whenever a file that it has read changes.

mod feedback;
mod folders;

use std::env;
use std::path::Path;
use std::time::Duration;

use futures_util::StreamExt;
use playbook_driver::DriverContext;
use playbook_driver::watch::{Change, Snapshot, Watchlist};
use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, Fault};

use self::feedback::Feedback;
use self::folders::{next_changes, scan};
use super::{Stop, args, print_failure, run, signals};
use crate::Options;
use crate::display::Console;

/// Runs until a signal comes.
pub async fn run(args: &args::Run, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let outcome = run_and_wait(args, driver, console).await;
    // Each run has reported a stdout that cannot be written.
    let _ = tokio::time::timeout(run::LAST_WRITE, console.printer.flush()).await;
    outcome
}

async fn run_and_wait(
    args: &args::Run,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let fail = |failure: Failure| print_failure(failure, console);
    let path = args.input.path();
    if path == Path::new("-") || path.exists() && !path.is_file() {
        let failure = Failure::new(Fault::Usage, "--watch needs a playbook that it can read again");
        return Err(fail(failure.hint("name a file")));
    }
    let folder = env::current_dir().map_err(|error| fail(error.into()))?;
    let mut signals = Box::pin(signals::stream().map_err(|error| fail(error.into()))?);
    let mut options = args.options();
    let mut watchlist = Watchlist::new_session(options.resume);
    let mut feedback = Feedback::default();
    let mut is_first = true;
    loop {
        // The shell may have sent playbook's output to a file among the sources.
        for stream in ["/proc/self/fd/1", "/proc/self/fd/2"] {
            watchlist.add_output(stream.as_ref());
        }
        let driver = driver.for_watched_run(watchlist.clone());
        let interrupts = signals::listen().map_err(|error| fail(error.into()))?;
        let prepared = tokio::select! {
            biased;
            Some(signal) = signals.next() => return Err(Stop::Signal(signal)),
            prepared = run::prepare(args, &options, &driver, console) => prepared,
        };
        let has_plan = prepared.is_ok();
        let outcome = match prepared {
            Ok(prepared) => run::execute(prepared, &interrupts, console).await,
            // No edit can mend a mistake on the command line.
            Err(stop @ (Stop::Fault(Fault::Usage) | Stop::Code(_))) if is_first => {
                return Err(stop);
            }
            Err(stop) if is_first && !path.exists() => return Err(stop),
            Err(stop) => Err(stop),
        };
        if matches!(outcome, Err(Stop::Signal(_))) || console.printer.stdout_error().is_some() {
            return outcome;
        }
        let changes = tokio::select! {
            biased;
            Some(signal) = signals.next() => return Err(Stop::Signal(signal)),
            changes = wait(watchlist.take(), &mut feedback, is_first && has_plan) => changes,
        };
        tracing::info!("Running again, since {} changed", describe(&changes.map_err(fail)?));
        if has_plan {
            // Reuse decides what the change has reached.
            options = Options { resume: true, force: false, ..options };
        }
        is_first = false;
        watchlist = watchlist.next_run();
        // An importer may have changed the working directory.
        env::set_current_dir(&folder).map_err(|error| fail(error.into()))?;
    }
}

/// Returns what has changed during the run, or else waits for a change.
async fn wait(
    snapshot: Snapshot,
    feedback: &mut Feedback,
    warns_if_empty: bool,
) -> Result<Vec<Change>, Failure> {
    let (snapshot, first) = scan(snapshot).await?;
    let pause = feedback.pause_for(&first.changes);
    if pause.is_none() && !first.changes.is_empty() {
        return Ok(first.changes);
    }
    if warns_if_empty && !snapshot.has_task_files() {
        tracing::warn!(
            "No step has `sources` or a file of code, so only the playbook is watched: \
            list the files that a step reads under its `sources`"
        );
    }
    let files = count(snapshot.file_count(), "file");
    tracing::info!("Watching {files} for changes; Ctrl-C stops");
    let next =
        tokio::time::timeout(pause.unwrap_or(Duration::MAX), next_changes(snapshot, first.folders));
    let Ok(changes) = next.await else { return Ok(first.changes) };
    let changes = changes?;
    feedback.note_edits(&changes);
    Ok(changes)
}

/// Names the first of `changes`, and counts the others.
fn describe(changes: &[Change]) -> String {
    let Some((first, others)) = changes.split_first() else { return "nothing".into() };
    let here = env::current_dir().unwrap_or_default();
    let first = first.path.strip_prefix(here).unwrap_or(&first.path).display();
    match others.len() {
        0 => first.to_string(),
        more => format!("{first} and {}", count(more, "more file")),
    }
}
