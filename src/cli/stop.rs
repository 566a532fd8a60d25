//! `playbook stop RUN`

use nix::sys::signal::Signal;
use playbook_driver::DriverContext;
use playbook_driver::history::{Overview, RunStatus};
use playbook_protocol::{Failure, Fault};
use playbook_system::process::known::KnownProcess;

use super::attach::POLL;
use super::moved::updates::Follower;
use super::{moved, nearest};
use crate::display::Console;

pub async fn run(name: &str, driver: &DriverContext, console: &Console) -> Result<(), Failure> {
    let history = nearest::history(&driver.run)?;
    if let Some(follower) = Follower::of(&history, name, &driver.run, console) {
        return Box::pin(moved::commands::stop(follower)).await;
    }
    let run = history.find(name)?.overview;
    let id = &run.start.id;
    if run.status != RunStatus::Running {
        tracing::info!("The run {id} has ended already: {}", run.status.word());
        return Ok(());
    }
    let process = process_of(&run)?;
    tracing::info!("Stopping the run {id}. A second `playbook stop` kills its steps at once");
    // A run that Ctrl-Z has suspended takes no interrupt until it continues.
    for signal in [Signal::SIGINT, Signal::SIGCONT] {
        let failed = |error| Failure::system(format!("cannot stop the run {id}: {error}"));
        process.signal(signal).map_err(failed)?;
    }
    while process.is_alive() {
        tokio::time::sleep(POLL).await;
    }
    let status = history.find(id).map_or(RunStatus::Killed, |record| record.overview.status);
    // Where files cannot be locked, a killed run counts as running until its heartbeat is overdue.
    let status = if status == RunStatus::Running { RunStatus::Killed } else { status };
    tracing::info!("The run has ended: {}", status.word());
    Ok(())
}

fn process_of(run: &Overview) -> Result<KnownProcess, Failure> {
    let start = &run.start;
    if !run.is_here() {
        let message = format!(
            "the run {} is on another machine or in another container, {}",
            start.id, start.host
        );
        return Err(Failure::new(Fault::Usage, message).hint("run `playbook stop` there"));
    }
    let Some(started) = start.process_started else {
        let message =
            format!("the run {} is part of another program, process {}", start.id, start.pid);
        return Err(Failure::new(Fault::Usage, message).hint("cancel it through that program"));
    };
    Ok(KnownProcess { pid: start.pid, started })
}
