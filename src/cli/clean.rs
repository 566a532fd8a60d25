//! `playbook clean`

use std::time::{Duration, SystemTime};

use indicatif::HumanBytes;
use playbook_agent::actions::environment::Store;
use playbook_agent::backends::apptainer::ImageStore;
use playbook_agent::container::site_engine;
use playbook_docker::{AbandonedFolders, CacheStore, Engine, remove_environment_volumes};
use playbook_driver::DriverContext;
use playbook_driver::history::History;
use playbook_format::diagnostic::count;
use playbook_protocol::{ContainerEngine, Failure};
use playbook_system::file_tree;
use playbook_system::run_context::RunContext;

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
    let max_unused = if args.environments { Duration::ZERO } else { Store::MAX_UNUSED };
    let environments =
        Store::of_user(&driver.run).map_or(Ok(Vec::new()), |it| it.prune(max_unused));
    let environments = environments.map_err(|error| print_failure(error.into(), console))?;
    if !environments.is_empty() {
        let size = HumanBytes(environments.iter().sum());
        console.print(format!("Removed {} ({size})\n", count(environments.len(), "environment")));
    }
    let of_apptainer = clean_apptainer(args, &driver.run);
    let has_removed = !pruned.is_empty() || !environments.is_empty() || !of_apptainer.is_empty();
    for line in of_apptainer {
        console.print(line);
    }
    let usual = site_engine(&driver.run).map_err(|failure| print_failure(failure, console))?;
    let engine = Engine::connect(args.host.as_deref(), &driver.run).await;
    // Environments and Apptainer need no Docker engine, so a machine may well have none.
    let may_lack_engine = args.environments || usual == Some(ContainerEngine::Apptainer);
    if may_lack_engine && args.host.is_none() && engine.is_err() {
        if !has_removed {
            console.print("Nothing to remove\n".into());
        }
        return Ok(());
    }
    let swept = async {
        let engine = engine?;
        let abandoned = AbandonedFolders::find(&engine, true).await;
        let swept = engine.remove_leftovers().await?;
        let handed = Box::pin(abandoned.hand_back(&engine)).await?;
        Ok((swept, handed, remove_environment_volumes(&engine, args.environments).await?))
    };
    let (swept, handed, volumes) =
        swept.await.map_err(|failure| print_failure(failure, console))?;
    if !swept.foreign.is_empty() {
        let foreign = count(swept.foreign.len(), "thing");
        tracing::info!("Leaving {foreign} of other users or machines, whose runs may be going on");
        tracing::debug!("They are: {}", swept.foreign.join(", "));
    }
    let mut lines: Vec<_> =
        swept.removed.iter().map(|thing| format!("Removed the {thing}\n")).collect();
    lines.extend(
        handed.iter().map(|it| format!("You now own the files that a killed run made in {it}\n")),
    );
    if volumes > 0 {
        lines.push(format!("Removed {} of environments\n", count(volumes, "volume")));
    }
    console.print(if lines.is_empty() && !has_removed {
        "Nothing to remove\n".into()
    } else {
        lines.concat()
    });
    Ok(())
}

/// Removes what steps under Apptainer have left, and returns the lines that say so.
fn clean_apptainer(args: &args::Clean, run: &RunContext) -> Vec<String> {
    file_tree::remove_abandoned(run);
    let Ok(store) = ImageStore::of(run) else { return Vec::new() };
    let removed = [
        (store.prune(), "unused image", "Apptainer"),
        (store.prune_environments(args.environments), "folder", "environments"),
    ];
    let removed = removed.into_iter().filter(|(number, ..)| *number > 0);
    removed
        .map(|(number, noun, owner)| format!("Removed {} of {owner}\n", count(number, noun)))
        .collect()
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
