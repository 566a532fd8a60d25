//! Records a run while it happens. An event is written before anyone else sees it, so a run that is
//! killed has recorded what it has shown. No failure to record fails the run.

mod contexts;
mod departure;
mod diff;
mod output_writer;
mod piece_writer;
mod private_files;
mod record_file;
mod repository;
mod start;
mod task_names;
mod writer;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::pin;
use std::time::{Duration, Instant};
use std::{fs, io};

use playbook_format::paths;
use playbook_system::random;

pub use self::departure::Departure;
use self::private_files::PossiblyPrivate;
pub(crate) use self::start::add_private_files;
use self::writer::Writer;
use super::record::HEARTBEAT;
use super::{End, History, Limits, RunStatus};
use crate::plan::Plan;
use crate::schedule::{EventKind, Observer, RunEvent, Stop, Summary, TaskInfo, TaskNote};
use crate::store::UNWRITABLE_STATE;

/// How long output and lines may wait in memory.
const TICK: Duration = Duration::from_millis(100);

/// How long the first step waits for git.
const GIT_WAIT: Duration = Duration::from_secs(5);

/// The blocks that the smallest record takes, with its output.
const MIN_RECORD_BYTES: u64 = 12 << 10;

/// How a run was asked for.
#[derive(Clone, Default)]
pub struct Invocation {
    pub command: Vec<String>,
    /// The values of `--set`.
    pub set: Vec<String>,
}

/// An observer that records each event, and passes it on.
pub struct Recorder<'a> {
    plan: &'a Plan,
    next: &'a dyn Observer,
    limits: Limits,
    history: Option<History>,
    writer: RefCell<Option<Writer>>,
    /// `None` outside a repository.
    git: RefCell<Option<GitState>>,
    /// How much the run had added to the history when the history's size was last checked.
    checked_at: Cell<u64>,
    first_error: RefCell<Option<io::Error>>,
}

struct GitState {
    commit: Option<String>,
    is_dirty: Option<bool>,
}

impl<'a> Recorder<'a> {
    /// Creates the run's record.
    pub fn new(
        plan: &'a Plan,
        invocation: Invocation,
        limits: Limits,
        next: &'a dyn Observer,
    ) -> Self {
        let run = plan.run();
        let folder = paths::resolve(".".as_ref());
        let departure = plan.policy.driver().relocation.departure();
        let head = departure.map_or_else(|| repository::head(run, &folder), Departure::head);
        let git =
            head.as_ref().map(|head| GitState { commit: head.commit.clone(), is_dirty: None });
        start::add_private_files(plan);
        let mut start = start::describe(plan, invocation, &folder, head.unwrap_or_default());
        if let Some(Departure { start: original, .. }) = departure {
            start.file.clone_from(&original.file);
            start.folder.clone_from(&original.folder);
        }
        let history = History::of(run, &plan.mode.started_in);
        let created = (history.clone().map_err(io::Error::other))
            .and_then(|history| Writer::create(&history, start, limits, run));
        let (writer, first_error) = match created {
            Ok(writer) => (Some(writer), None),
            Err(error) => (None, Some(error)),
        };
        Self {
            plan,
            next,
            limits,
            history: history.ok(),
            git: git.filter(|_| writer.is_some()).into(),
            writer: writer.into(),
            checked_at: Cell::new(0),
            first_error: first_error.into(),
        }
    }

    /// Drives `run`, whose observer is this recorder, and then completes the record. `conclude` does
    /// all else that can still fail, and returns the outcome that the run ends with.
    pub async fn during(
        &self,
        run: impl Future<Output = Summary>,
        conclude: impl AsyncFnOnce(Result<(), Stop>) -> Result<(), Stop>,
    ) -> Summary {
        // No step runs beside git, since its edits would be recorded as the user's.
        if tokio::time::timeout(GIT_WAIT, self.record_changes()).await.is_err() {
            tracing::warn!(
                "Git has taken over {} s, so the run is recorded without its uncommitted changes",
                GIT_WAIT.as_secs()
            );
        }
        let mut upkeep = pin!(self.keep_up());
        let mut summary = tokio::select! {
            biased;
            summary = run => summary,
            never = &mut upkeep => match never {},
        };
        self.mask_new_secrets(true);
        let have_steps_succeeded = summary.outcome.is_ok();
        summary.outcome = tokio::select! {
            biased;
            outcome = conclude(summary.outcome) => outcome,
            never = upkeep => match never {},
        };
        let status = match summary.outcome {
            Ok(()) => RunStatus::Ok,
            Err(Stop::Signal(_)) => RunStatus::Stopped,
            Err(_) => RunStatus::Failed,
        };
        let has_failed_to_write = have_steps_succeeded && status == RunStatus::Failed;
        self.write(|writer| {
            writer.finish(End { has_failed_to_write, ..self.end(&summary, status) })
        });
        // Small runs take turns by chance, so that none has to read or write a shared count.
        if random::number() % self.limits.slack() < self.unchecked_bytes() + MIN_RECORD_BYTES {
            self.check_size().await;
        }
        self.writer.take();
        summary
    }

    fn end(&self, summary: &Summary, status: RunStatus) -> End {
        let mut counts = BTreeMap::new();
        for record in &summary.records {
            *counts.entry(record.status.word()).or_default() += 1;
        }
        let git = self.git.take();
        End {
            status,
            exit_code: summary.exit_code(),
            took: summary.took,
            counts: counts.into_iter().map(|(word, count)| (word.into(), count)).collect(),
            not_run: summary.not_run,
            is_dirty: git.as_ref().and_then(|git| git.is_dirty),
            commit: git.and_then(|git| git.commit),
            has_failed_to_write: false,
        }
    }

    async fn record_changes(&self) {
        let Some(known) = self.git.borrow().as_ref().map(|git| git.commit.clone()) else { return };
        let run = self.plan.run();
        let commit = if known.is_some() { known } else { diff::commit(run).await };
        let Some(commit) = commit else { return };
        self.git.replace(Some(GitState { commit: Some(commit.clone()), is_dirty: None }));
        let changes = match self.plan.policy.driver().relocation.departure() {
            Some(departure) => departure.diff.clone(),
            None => Box::pin(diff::changes(run, &commit)).await,
        };
        if let Some(mut diff) = changes {
            let is_dirty = Some(!diff.files.is_empty());
            self.git.replace(Some(GitState { commit: Some(commit), is_dirty }));
            let possibly_private = PossiblyPrivate::of(self.plan.private_paths());
            diff.leave_out_private_files(|path| possibly_private.contains(path));
            self.write(|writer| writer.diff(diff));
        }
    }

    async fn keep_up(&self) -> Infallible {
        let mut touched = Instant::now();
        loop {
            tokio::time::sleep(TICK).await;
            self.mask_new_secrets(false);
            self.write(Writer::flush);
            if touched.elapsed() > HEARTBEAT {
                touched = Instant::now();
                self.writer.borrow().iter().for_each(|writer| writer.file.touch());
            }
            if self.unchecked_bytes() >= self.limits.slack() {
                self.check_size().await;
            }
        }
    }

    fn unchecked_bytes(&self) -> u64 {
        let added = self.writer.borrow().as_ref().map_or(0, Writer::added);
        added.saturating_sub(self.checked_at.get())
    }

    async fn check_size(&self) {
        let Some(history) = self.history.clone() else { return };
        let added = self.checked_at.get() + self.unchecked_bytes();
        let limit = self.limits.total;
        let id = self.plan.run().id().to_owned();
        let _ = tokio::task::spawn_blocking(move || history.remove_old_output(limit, &id)).await;
        self.checked_at.set(added);
    }

    /// A record that cannot be masked is removed.
    fn mask_new_secrets(&self, is_over: bool) {
        if !self.write(|writer| writer.mask_new_secrets(is_over))
            && let Some(history) = &self.history
        {
            self.writer.take();
            let _ = fs::remove_dir_all(history.outputs().join(self.plan.run().id()));
            let _ = fs::remove_file(history.records().join(self.plan.run().id()));
        }
    }

    /// Returns false if `write` has failed.
    fn write(&self, write: impl FnOnce(&mut Writer) -> io::Result<()>) -> bool {
        let Some(Err(error)) = self.writer.borrow_mut().as_mut().map(write) else { return true };
        self.first_error.borrow_mut().get_or_insert(error);
        false
    }

    /// The warning comes last, since the journal has more to say about the same folder.
    fn warn_of_failure(&self) {
        if let Some(error) = &*self.first_error.borrow()
            && self.plan.run().is_first_warning(UNWRITABLE_STATE)
        {
            let how = if self.writer.borrow().is_some() { "only partly" } else { "not" };
            tracing::warn!("This run is {how} recorded for `playbook runs`: {error}");
        }
    }
}

impl Observer for Recorder<'_> {
    fn observe(&self, event: RunEvent) {
        self.mask_new_secrets(false);
        match &event.kind {
            EventKind::RunStart(run) => {
                self.write(|writer| writer.plan(run.steps.clone(), &start::sources(self.plan)));
            }
            EventKind::RunEnd(_) => self.warn_of_failure(),
            _ => drop(self.write(|writer| writer.event(&event))),
        }
        self.next.observe(event);
    }

    fn note(&self, task: &TaskInfo, note: TaskNote<'_>) {
        self.write(|writer| writer.note(task, note));
    }

    fn next(&self) -> Option<&dyn Observer> {
        Some(self.next)
    }
}
