//! `playbook attach RUN`

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use nix::sys::signal::Signal;
use playbook_driver::DriverContext;
use playbook_driver::history::{History, Record};
use playbook_driver::schedule::{EventKind, Observer, RunEvent};
use playbook_format::diagnostic::escape_controls;
use playbook_system::lock;
use tokio::signal::unix::{SignalKind, signal};

use super::moved::updates::Follower;
use super::{Stop, moved, nearest, print_failure};
use crate::display::{Console, Observers, RunKind};

pub const POLL: Duration = Duration::from_millis(50);

pub async fn run(name: &str, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let found = nearest::history(&driver.run).and_then(|history| history.find(name));
    let record = found.map_err(|failure| print_failure(failure, console))?;
    let mut interrupts =
        signal(SignalKind::interrupt()).map_err(|error| print_failure(error.into(), console))?;
    let observers = Observers::terminal(console, RunKind::Run);
    let id = &record.overview.start.id;
    let follow = async {
        let Some(follower) = Follower::of(record.history(), id, &driver.run, console) else {
            return follow(&record, &observers, console).await;
        };
        // The driver's own record has replaced the one that was found above.
        let show = async |history: &History| {
            let record = history.open(id).map_err(|failure| print_failure(failure, console))?;
            follow(&record, &observers, console).await
        };
        Box::pin(moved::commands::attach(follower, show, driver, console)).await
    };
    tokio::select! {
        biased;
        _ = interrupts.recv() => {
            console.show_time(None);
            console.printer.status(String::new());
            if record.is_running() {
                tracing::info!("The run goes on. To end it: playbook stop {id}");
            }
            Err(Stop::Signal(Signal::SIGINT))
        }
        () = observers.closed() => Ok(()),
        never = observers.animate() => match never {},
        outcome = follow => outcome,
    }
}

/// Shows the run's events until its end, and returns its outcome.
async fn follow(record: &Record, observers: &Observers<'_>, console: &Console) -> Result<(), Stop> {
    let started = record.overview.started();
    let show = |event: RunEvent| {
        console.show_time(Some(started + event.time));
        observers.observe(event);
    };
    let mut notes = Notes { record, file: None, unfinished: Vec::new() };
    let mut replay = record.replay();
    let (end, outcome) = loop {
        let Some(event) = replay.next() else {
            notes.print(console);
            tokio::time::sleep(POLL).await;
            continue;
        };
        if let EventKind::RunEnd(summary) = &event.kind {
            let outcome = summary.outcome;
            break (event, outcome);
        }
        show(event);
        match observers.room() {
            Some(room) => room.await,
            // A long record must not keep Ctrl-C waiting.
            None => tokio::task::consume_budget().await,
        }
    };
    notes.print(console);
    show(end);
    while notes.file.as_ref().is_some_and(lock::is_held_elsewhere) {
        tokio::time::sleep(POLL).await;
    }
    notes.print(console);
    if outcome == Err(Stop::Signal(Signal::SIGKILL)) {
        tracing::warn!("The run was killed after this, and did not run its `finally`");
    }
    outcome
}

/// Follows what a detached run has written to its stderr.
struct Notes<'a> {
    record: &'a Record,
    file: Option<File>,
    unfinished: Vec<u8>,
}

impl Notes<'_> {
    fn print(&mut self, console: &Console) {
        if self.file.is_none() {
            self.file = self.record.open_notes();
        }
        let Some(file) = &mut self.file else { return };
        let _ = file.read_to_end(&mut self.unfinished);
        if let Some(last) = self.unfinished.iter().rposition(|byte| *byte == b'\n') {
            let lines: Vec<_> = self.unfinished.drain(..=last).collect();
            console.printer.lines(escape_controls(&String::from_utf8_lossy(&lines)).into());
        }
    }
}
