//! Brings the history's copies of moved runs up to date, before a command reads them.

use std::io;
use std::time::Duration;

use futures_util::future::join_all;
use indexmap::IndexMap;
use playbook_driver::history::{History, MovedRun, RemoteState, RunStatus};
use playbook_protocol::Failure;
use playbook_system::channel::MAX_MISSED_HEARTBEATS;
use playbook_system::run_context::RunContext;

use super::link::{Link, Prompts};
use super::wire::{Report, Request};
use crate::cli::args::Command;
use crate::cli::nearest;
use crate::display::Console;

/// How often a run that is being followed is asked for news.
pub const POLL: Duration = Duration::from_millis(250);

/// How many times in a row `Follower` logs in again without success.
const MAX_ATTEMPTS: u32 = 8;

/// Keeps the copy of one run's record current, across lost connections.
pub struct Follower<'a> {
    pub history: History,
    pub moved: MovedRun,
    pub run: &'a RunContext,
    console: &'a Console,
    link: Option<Link>,
    has_connected: bool,
}

/// Updates what `command` is about to read, if that is a command of the history. A machine that does
/// not answer gets a warning, since the command may still have something to show.
pub async fn before(command: Option<&Command>, run: &RunContext, console: &Console) {
    let names = match command {
        Some(Command::Show(args)) => args.runs.iter().map(String::as_str).collect(),
        Some(Command::Diff(args)) => {
            args.a.iter().flat_map(|a| [a.as_str(), args.b.as_str()]).collect()
        }
        Some(Command::Results(args)) => Vec::from_iter(args.run.as_deref()),
        _ => return,
    };
    let Ok(history) = nearest::history(run) else { return };
    if names.is_empty() {
        return update_all(&history, true, run, console).await;
    }
    for name in names {
        if let Some(mut follower) = Follower::of(&history, name, run, console)
            && let Err(failure) = follower.catch_up().await
        {
            warn_of_old_copy(&failure);
        }
    }
}

pub fn warn_of_old_copy(failure: &Failure) {
    tracing::warn!("Only what was copied earlier is known of the run, since {failure}");
}

/// Asks each machine how its unfinished runs stand, and `with_records` for their records. No
/// machine may ask for a password, or keep silent for long.
pub async fn update_all(
    history: &History,
    with_records: bool,
    run: &RunContext,
    console: &Console,
) {
    let mut by_login: IndexMap<_, Vec<_>> = IndexMap::new();
    for moved in history.moved_runs() {
        if !moved.is_copied && (with_records || !moved.state.status.has_ended()) {
            by_login
                .entry((moved.host.clone(), moved.ssh_options.clone()))
                .or_default()
                .push(moved);
        }
    }
    let patience = run.heartbeat() * MAX_MISSED_HEARTBEATS;
    let in_time = async |runs: &[MovedRun]| {
        let host = &runs[0].host;
        let silent = |_| Failure::system(format!("{host} does not answer"));
        let opening = Link::to(&runs[0], Prompts::Forbidden, run, console);
        let link = tokio::time::timeout(patience, opening).await.map_err(silent).flatten();
        let mut link = link;
        for moved in runs {
            let mut moved = moved.clone();
            let looked = loop {
                let Ok(open) = &link else { break Ok(()) };
                match tokio::time::timeout(patience, look(open, history, &mut moved, with_records))
                    .await
                {
                    Ok(Ok(true)) => {}
                    Ok(looked) => break looked.map(drop),
                    Err(elapsed) => link = Err(silent(elapsed)),
                }
            };
            if let Some(failure) = looked.as_ref().err().or(link.as_ref().err()) {
                let id = &moved.id;
                tracing::warn!("{failure}. `playbook show {id}` asks again, and may prompt");
                forget_state(history, &moved);
            }
        }
    };
    join_all(by_login.values().map(|runs| in_time(runs))).await;
}

/// Keeps a state that can no longer be checked from being shown as the present one.
fn forget_state(history: &History, moved: &MovedRun) {
    let _ = history.update_moved_run(&moved.id, |moved| {
        if !moved.state.status.has_ended() {
            moved.state = RemoteState::default();
        }
        Ok(())
    });
}

/// Updates `moved`, and returns whether there is more of its record to copy right now.
async fn look(
    link: &Link,
    history: &History,
    moved: &mut MovedRun,
    with_record: bool,
) -> Result<bool, Failure> {
    let copied = with_record.then(|| history.copied(moved));
    let Report { state, growth } =
        link.ask(&Request::Look { id: moved.id.clone(), copied }).await?;
    let state: RemoteState = serde_json::from_str(&state).map_err(io::Error::other)?;
    let has_more = growth.as_ref().is_some_and(|growth| growth.has_more);
    *moved = history.update_moved_run(&moved.id, |moved| {
        if moved.is_copied {
            return Ok(());
        }
        if let Some(growth) = growth {
            history.add_growth(moved, growth)?;
            moved.is_copied = state.status.has_ended() && !has_more;
        }
        moved.state = state;
        Ok(())
    })?;
    Ok(has_more && !moved.is_copied)
}

impl<'a> Follower<'a> {
    /// Returns `None` unless `name` means a moved run.
    pub fn of(
        history: &History,
        name: &str,
        run: &'a RunContext,
        console: &'a Console,
    ) -> Option<Self> {
        let record = history.find(name).ok()?;
        let history = record.history().clone();
        let moved = history.moved_run(&record.overview.start.id)?;
        Some(Self { history, moved, run, console, link: None, has_connected: false })
    }

    /// Awaits `work` on a connection. If one that has worked gets lost, logs in again and repeats.
    pub async fn connected<T>(
        &mut self,
        work: impl AsyncFn(&Link, &History, &mut MovedRun) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut attempts = 0;
        loop {
            let link = match self.link.take() {
                Some(link) => Ok(link),
                None => Link::to(&self.moved, Prompts::Allowed, self.run, self.console).await,
            };
            let failure = match link {
                Ok(link) => {
                    self.has_connected = true;
                    match work(&link, &self.history, &mut self.moved).await {
                        Err(failure) if link.is_lost().await => failure,
                        done => {
                            self.link = Some(link);
                            return done;
                        }
                    }
                }
                Err(failure) => failure,
            };
            if !self.has_connected || attempts == MAX_ATTEMPTS {
                forget_state(&self.history, &self.moved);
                return Err(
                    failure.hint("the run does not depend on this machine; try again later")
                );
            }
            tracing::warn!("Connecting again, since {failure}");
            tokio::time::sleep(self.run.heartbeat() * attempts).await;
            attempts += 1;
        }
    }

    /// Asks how the run stands, and copies nothing.
    pub async fn ask_state(&mut self) -> Result<RunStatus, Failure> {
        self.connected(async |link, history, moved| look(link, history, moved, false).await)
            .await?;
        Ok(self.moved.state.status)
    }

    /// Copies all that the run has recorded so far.
    pub async fn catch_up(&mut self) -> Result<(), Failure> {
        while !self.moved.is_copied && self.copy_more().await? {}
        Ok(())
    }

    async fn copy_more(&mut self) -> Result<bool, Failure> {
        self.connected(async |link, history, moved| look(link, history, moved, true).await).await
    }

    /// Copies the ended runs on the same machine, whose output a reused task may stand for.
    pub async fn copy_earlier_runs(&mut self) -> Result<(), Failure> {
        let is_wanted = |other: &MovedRun, own: &MovedRun| {
            !other.is_copied
                && other.id != own.id
                && (&other.host, &other.ssh_options) == (&own.host, &own.ssh_options)
        };
        let mut others = self.history.moved_runs();
        others.retain(|other| is_wanted(other, &self.moved));
        if others.is_empty() {
            return Ok(());
        }
        self.connected(async |link, history, _| {
            for mut other in others.iter().cloned() {
                look(link, history, &mut other, false).await?;
                while other.state.status.has_ended()
                    && look(link, history, &mut other, true).await?
                {}
            }
            Ok(())
        })
        .await
    }

    /// Waits until the driver's own record is here, or until the driver has ended without one.
    pub async fn await_start(&mut self) -> Result<(), Failure> {
        let mut reported = None;
        while !self.moved.is_copied {
            let has_more = self.copy_more().await?;
            if self.moved.has_record() {
                break;
            }
            let RemoteState { status, reason, .. } = &self.moved.state;
            if let Some(reason) = reason.as_ref().filter(|_| !status.has_ended())
                && reported.replace(reason.clone()).as_ref() != Some(reason)
            {
                tracing::info!("The driver waits: {reason}");
            }
            if !has_more {
                tokio::time::sleep(POLL).await;
            }
        }
        Ok(())
    }

    /// Copies the record as it grows, until it is complete.
    pub async fn follow(&mut self) -> Result<(), Failure> {
        self.catch_up().await?;
        while !self.moved.is_copied {
            tokio::time::sleep(POLL).await;
            self.catch_up().await?;
        }
        Ok(())
    }
}
