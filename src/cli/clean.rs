//! `playbook clean`

use std::time::SystemTime;

use indicatif::HumanBytes;
use playbook_docker::{CacheStore, Engine};
use playbook_driver::DriverContext;
use playbook_driver::history::History;
use playbook_format::diagnostic::count;
use playbook_protocol::Failure;

use super::{Stop, args, print_failure};
use crate::display::Console;

pub async fn run(
    args: &args::Clean,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    if let Some(host) = &args.on {
        let removed = super::moved::commands::clean(host, driver, console).await;
        console.print(removed.map_err(|failure| print_failure(failure, console))?);
        return Ok(());
    }
    if let Some(time) = args.runs {
        let removed = remove_runs(time, args.all_folders, driver);
        console.print(removed.map_err(|failure| print_failure(failure, console))?);
        return Ok(());
    }
    let pruned = CacheStore::here(&driver.run)
        .map_or(Ok(Vec::new()), |store| store.prune(!args.keep_caches));
    let pruned = pruned.map_err(|error| print_failure(error.into(), console))?;
    if !pruned.is_empty() {
        console.print(format!(
            "Removed {} ({})\n",
            count(pruned.len(), "cache"),
            HumanBytes(pruned.iter().sum())
        ));
    }
    let swept = async {
        Engine::connect(args.host.as_deref(), &driver.run).await?.remove_leftovers().await
    }
    .await;
    let swept = swept.map_err(|failure| print_failure(failure, console))?;
    if !swept.foreign.is_empty() {
        let foreign = count(swept.foreign.len(), "thing");
        tracing::info!("Leaving {foreign} of other users or machines, whose runs may be going on");
        tracing::debug!("They are: {}", swept.foreign.join(", "));
    }
    let lines: Vec<_> =
        swept.removed.iter().map(|thing| format!("Removed the {thing}\n")).collect();
    console.print(if lines.is_empty() && pruned.is_empty() {
        "Nothing to remove\n".into()
    } else {
        lines.concat()
    });
    Ok(())
}

/// Returns the line that says what was removed.
fn remove_runs(
    time: SystemTime,
    in_all_folders: bool,
    driver: &DriverContext,
) -> Result<String, Failure> {
    let here = History::here(&driver.run)?;
    let histories = if in_all_folders { here.of_all_folders() } else { vec![here] };
    let mut runs = 0;
    let mut bytes = 0;
    for history in histories {
        let removed = history.remove_runs(time)?;
        runs += removed.runs;
        bytes += removed.bytes;
    }
    Ok(match runs {
        0 => "Nothing to remove\n".into(),
        _ => format!("Removed {} ({})\n", count(runs, "run"), HumanBytes(bytes)),
    })
}
