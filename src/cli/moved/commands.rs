//! `attach`, `logs`, `stop` and `clean`, for a run whose driver is on another machine.

use playbook_driver::DriverContext;
use playbook_driver::history::{History, MovedRun, RunStatus};
use playbook_format::diagnostic::count;
use playbook_format::paths;
use playbook_protocol::Failure;

use super::launch::workspace_key;
use super::link::{Link, Prompts};
use super::outputs;
use super::updates::{Follower, POLL, warn_of_old_copy};
use super::wire::{Cleaned, Request};
use crate::cli::{Stop, print_failure};
use crate::display::Console;

/// Has `show` follow the run's record while that is being copied, and then brings back the outputs.
pub async fn attach(
    mut follower: Follower<'_>,
    show: impl AsyncFnOnce(&History) -> Result<(), Stop>,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let failed = |failure| {
        console.show_time(None);
        console.printer.status(String::new());
        print_failure(failure, console)
    };
    follower.await_start().await.map_err(failed)?;
    if !follower.moved.has_record() {
        return Err(failed(never_started(&follower)));
    }
    let history = follower.history.clone();
    let shown = async { Ok(show(&history).await) };
    let ((), outcome) = tokio::try_join!(follower.follow(), shown).map_err(failed)?;
    console.show_time(None);
    if let Some(reason) = &follower.moved.state.reason {
        tracing::warn!("The driver has ended: {reason}");
    }
    if !follower.moved.is_collected {
        let fetch = async |link: &Link, history: &History, moved: &mut _| {
            outputs::bring_back(link, history, moved, driver, console).await
        };
        let explain = |failure: Failure| Failure {
            message: format!("the run's outputs cannot be brought back: {failure}"),
            ..failure
        };
        // A failed run keeps its own exit code.
        return outcome.and(follower.connected(fetch).await.map_err(explain).map_err(failed));
    }
    outcome
}

/// Has `print` read the run's record, and with `follows` keeps copying it meanwhile.
pub async fn logs(
    mut follower: Follower<'_>,
    follows: bool,
    print: impl AsyncFnOnce() -> Result<(), Failure>,
) -> Result<(), Failure> {
    let copy = async {
        follower.catch_up().await?;
        follower.copy_earlier_runs().await?;
        if follows { follower.await_start().await } else { Ok(()) }
    };
    match copy.await {
        Err(failure) if follower.moved.is_copied => warn_of_old_copy(&failure),
        copied => copied?,
    }
    if !follower.moved.has_record() {
        if follower.moved.is_copied {
            return Err(never_started(&follower));
        }
        let reason = follower.moved.state.reason.unwrap_or_default();
        tracing::info!("The driver waits: {reason}");
        return Ok(());
    }
    let copy = async {
        if follows {
            follower.follow().await?;
        }
        std::future::pending().await
    };
    tokio::select! {
        printed = print() => printed,
        failed = copy => failed,
    }
}

fn never_started(follower: &Follower) -> Failure {
    let moved = &follower.moved;
    let failure =
        Failure::system(format!("the run {} has not started on {}", moved.id, moved.host));
    moved.state.reason.iter().fold(failure, Failure::hint)
}

pub async fn stop(mut follower: Follower<'_>) -> Result<(), Failure> {
    let id = follower.moved.id.clone();
    let mut status = follower.moved.state.status;
    if !status.has_ended() {
        status = follower.ask_state().await?;
    }
    if status.has_ended() {
        tracing::info!("The run {id} has ended already: {}", status.word());
        return Ok(());
    }
    // A request that is repeated would kill the steps, so a lost connection is an error here.
    let request = Request::Stop { id: id.clone() };
    follower.connected(async |link, _, _| Ok(link.ask::<()>(&request).await)).await??;
    tracing::info!("Stopping the run {id}. A second `playbook stop` kills its steps at once");
    while !status.has_ended() {
        tokio::time::sleep(POLL).await;
        status = follower.ask_state().await?;
    }
    tracing::info!("The run has ended: {}", status.word());
    if follower.moved.state.end.is_some() || status == RunStatus::Killed {
        tracing::info!("To bring back its outputs: playbook attach {id}");
    }
    Ok(())
}

/// Removes the copies of the working directory on `host`, and returns the line that says so.
pub async fn clean(
    host: &str,
    driver: &DriverContext,
    console: &Console,
) -> Result<String, Failure> {
    let folder = paths::resolve(".".as_ref());
    let known = History::here(&driver.run)?.moved_runs().into_iter().rfind(|it| it.host == host);
    let moved = known.unwrap_or(MovedRun { host: host.into(), ..MovedRun::default() });
    let link = Link::to(&moved, Prompts::Allowed, &driver.run, console).await?;
    let request = Request::Clean { workspace: workspace_key(&folder) };
    let Cleaned { removed, needed_by } = link.ask(&request).await?;
    for id in needed_by {
        tracing::info!("One copy stays until `playbook attach {id}` has brought back its outputs");
    }
    Ok(match removed {
        0 => "Nothing to remove\n".into(),
        _ => format!("Removed {} on {host}\n", count(removed, "working folder")),
    })
}
