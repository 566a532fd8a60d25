//! `playbook runs`

use std::path::Path;

use playbook_driver::DriverContext;
use playbook_driver::history::{History, RunListing};
use playbook_driver::plan::RunMode;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::mask::MASK;
use playbook_format::paths;
use playbook_protocol::Failure;

use super::args::{Runs, RunsFormat};
use crate::Options;
use crate::cli::{moved, nearest};
use crate::display::Console;
use crate::display::history::run_list::{self, ListedRun};
use crate::planning::Planner;

pub async fn run(args: &Runs, driver: &DriverContext, console: &Console) -> Result<(), Failure> {
    let history = if args.file.is_some() {
        History::here(&driver.run)?
    } else {
        nearest::history(&driver.run)?
    };
    let file = args.file.as_deref().map(paths::resolve);
    if let Some(path) = &args.file {
        Box::pin(import_old_journals(path, &history, driver)).await;
    }
    Box::pin(moved::updates::update_all(&history, false, &driver.run, console)).await;
    let all = history.runs();
    let is_wanted = |run: &&RunListing| {
        file.as_ref().is_none_or(|file| is_of_file(run, file))
            && args.since.is_none_or(|since| run.started() >= since)
            && (args.status.is_empty() || args.status.contains(&run.status))
    };
    let wanted = all.iter().filter(is_wanted).take(args.limit.unwrap_or(usize::MAX));
    let listed: Vec<_> = wanted
        .map(|run| {
            let record = run.is_from_journal.then(|| history.open(&run.id).ok()).flatten();
            ListedRun { run, old_results: record.map(|record| record.read()) }
        })
        .collect();
    match args.format {
        RunsFormat::Json => console.print(run_list::json(&listed)),
        RunsFormat::Table if all.is_empty() => tracing::info!("No run is recorded in this folder"),
        RunsFormat::Table if listed.is_empty() => {
            tracing::info!("None of this folder's runs matches");
        }
        RunsFormat::Table => console.print(run_list::table(&listed)),
    }
    Ok(())
}

fn is_of_file(run: &RunListing, file: &Path) -> bool {
    // A folder's name may happen to hold a secret, which the record has masked.
    if run.file.contains(MASK) {
        return paths::resolve(run.playbook.as_ref()) == file;
    }
    file.to_string_lossy() == run.file
}

async fn import_old_journals(path: &Path, history: &History, driver: &DriverContext) {
    let Some(journals) = history.old_journals(&driver.run, &path.to_string_lossy()) else { return };
    let options = &Options { offline: true, ..Options::default() };
    // Even a playbook with errors has the names of its steps.
    let planner = Planner { path, options, driver };
    let outcome = planner.plan(RunMode::default(), &mut Diagnostics::default()).await;
    if let Err(error) = journals.import(outcome.as_ref().ok().map(|(plan, _)| plan)) {
        tracing::warn!("The runs of an older playbook cannot be added to the history: {error}");
    }
}
