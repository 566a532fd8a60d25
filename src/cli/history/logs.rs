//! `playbook logs`

use std::collections::HashSet;
use std::time::Duration;

use indexmap::IndexMap;
use playbook_driver::DriverContext;
use playbook_driver::history::{History, RunStatus};
use playbook_driver::schedule::{EventKind, RunEvent, Status, TaskInfo};
use playbook_protocol::Failure;

use super::args::Logs;
use super::chosen_steps;
use crate::cli::moved::updates::Follower;
use crate::cli::{moved, nearest};
use crate::display::Console;
use crate::display::history::LogDisplay;

/// How often a run that is going on is looked at.
const POLL: Duration = Duration::from_millis(50);

/// The output of reused tasks is printed in its place this many times. Each time reads an earlier
/// run anew, so from then on, such output waits for the end.
const MAX_DETOURS: usize = 32;

pub async fn run(args: &Logs, driver: &DriverContext, console: &Console) -> Result<(), Failure> {
    let history = nearest::history(&driver.run)?;
    let Some(follower) = Follower::of(&history, &args.run, &driver.run, console) else {
        return print(args, &args.run, history, console).await;
    };
    let id = follower.moved.id.clone();
    let print = async || print(args, &id, history, console).await;
    Box::pin(moved::commands::logs(follower, args.follow, print)).await
}

async fn print(args: &Logs, run: &str, history: History, console: &Console) -> Result<(), Failure> {
    let record = history.find(run)?;
    let mut replay = record.replay().without_contexts();
    let mut display = LogDisplay::new(console);
    let mut reused = ReusedTasks { history, console, waiting: IndexMap::new(), detours: 0 };
    let mut steps = None;
    loop {
        while let Some(event) = replay.next() {
            if let (EventKind::RunStart(run), Some(name)) = (&event.kind, &args.step) {
                steps = Some(chosen_steps(&run.steps, name)?);
            }
            let is_chosen = |steps: &Vec<usize>| {
                task_of(&event).is_some_and(|task| steps.binary_search(&task.step).is_ok())
            };
            if !steps.as_ref().is_none_or(is_chosen) {
                continue;
            }
            match &event.kind {
                // The record itself has the output of a restored task.
                EventKind::TaskEnd(end)
                    if end.status == Status::Reused && end.restored.is_none() =>
                {
                    if let Some(origin) = replay.origin_of(end.task.id) {
                        reused.waiting.entry(origin.run.clone()).or_default().insert(origin.task);
                    } else {
                        let (step, item) = (end.task.step, end.task.suffix());
                        tracing::warn!("Step {step}{item} is reused from a run that has no record");
                    }
                }
                EventKind::TaskStart(_) if reused.detours < MAX_DETOURS => reused.print().await,
                _ => {}
            }
            display.read(&event);
            if !has_room(console).await {
                return Ok(());
            }
        }
        reused.print().await;
        if replay.is_over() || !args.follow {
            break;
        }
        tokio::select! {
            () = tokio::time::sleep(POLL) => {}
            () = console.printer.stdout_failed() => return Ok(()),
        }
    }
    display.finish();
    if !replay.is_over() {
        tracing::info!("The run is still going on: -f follows it");
    } else if record.overview.status == RunStatus::Killed {
        tracing::info!("The run was killed");
    }
    Ok(())
}

/// The reused tasks whose output has yet to be printed from the runs that made them.
struct ReusedTasks<'a> {
    history: History,
    console: &'a Console,
    /// The ids of tasks, by the id of their run.
    waiting: IndexMap<String, HashSet<usize>>,
    detours: usize,
}

impl ReusedTasks<'_> {
    async fn print(&mut self) {
        for (run, mut tasks) in std::mem::take(&mut self.waiting) {
            self.detours += 1;
            let Ok(record) = self.history.find(&run) else {
                tracing::warn!("Some tasks are reused from the run {run}, which has no record");
                continue;
            };
            let mut display = LogDisplay::new(self.console).reused_from(&run);
            for event in record.replay().without_contexts() {
                let Some(task) = task_of(&event).filter(|task| tasks.contains(&task.id)) else {
                    continue;
                };
                display.read(&event);
                if matches!(event.kind, EventKind::TaskEnd(_)) {
                    tasks.remove(&task.id);
                }
                if tasks.is_empty() || !has_room(self.console).await {
                    break;
                }
            }
            display.finish();
        }
    }
}

/// Waits until more can be printed. Returns false if stdout is closed.
async fn has_room(console: &Console) -> bool {
    if !console.printer.has_room() {
        console.printer.room().await;
    }
    console.printer.stdout_error().is_none()
}

/// The task of an event that `logs` shows.
fn task_of(event: &RunEvent) -> Option<&TaskInfo> {
    match &event.kind {
        EventKind::TaskStart(task) | EventKind::Retry { task, .. } => Some(task),
        EventKind::Output { task, .. } | EventKind::Log { task, .. } => task.as_deref(),
        EventKind::TaskEnd(record) => Some(&record.task),
        _ => None,
    }
}
