//! The journals of one playbook in one working directory. Each run that starts a step writes its
//! own. Nothing is synced to the disk, which would cost as much as a step.

mod disguise;
mod folder;
mod parts;
mod secrets;
mod trials;

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use playbook_format::paths;
use playbook_system::folders;
use playbook_system::run_context::RunContext;

use self::disguise::Disguise;
use self::folder::{JournalFiles, JournalFolder};
use self::parts::Parts;
use self::secrets::SecretsKnown;
pub use self::trials::{StoredTrial, TrialFile, TrialStatus};
use super::history::{JournalHistory, Line};
use super::{Items, Part, StoredResult, Success, UNWRITABLE_STATE, format, short_name, version_1};

/// A run compacts the journals when there are more than this many. A run that has not read them
/// waits for `MAX_UNREAD_JOURNALS`.
const MAX_READ_JOURNALS: usize = 3;
const MAX_UNREAD_JOURNALS: usize = 16;

/// Writes this run's journal, and reads those of other runs.
pub struct Journal {
    /// The playbook's folder of journals. `None` if there is no home folder.
    folder: Option<JournalFolder>,
    parts: Parts,
    disguise: Disguise,
    secrets_known: SecretsKnown,
    /// Whether the run leaves a journal. A dry run only pretends to.
    is_recorded: bool,
    /// The key of every step of the playbook.
    steps: Vec<String>,
    own: OwnJournal,
    /// The history and the files that it was read from. They are read on first use.
    history: Option<(JournalHistory, JournalFiles)>,
    results_of_version_1: Option<HashMap<String, StoredResult>>,
    run: RunContext,
}

/// This run's journal.
#[derive(Default)]
struct OwnJournal {
    /// The journal's file, which is created for the first line.
    file: Option<OpenJournal>,
    /// How many journals there were when the file was made.
    others: usize,
    lines: Vec<Line>,
    /// The time of the last line. The next is later, whatever the clock says.
    last_time: u64,
    has_written_steps: bool,
}

/// The file of this run's journal, which stays locked while the run lives.
struct OpenJournal {
    file: File,
    path: PathBuf,
    length: u64,
}

impl Journal {
    pub fn open(run: &RunContext, playbook: &str, steps: Vec<String>, is_recorded: bool) -> Self {
        let path = Self::folder_of(run, playbook);
        let disguise = Disguise::of(run);
        Self {
            parts: Parts::new(path.as_deref(), disguise.clone()),
            disguise,
            secrets_known: SecretsKnown::default(),
            folder: path.map(JournalFolder),
            is_recorded,
            steps,
            own: OwnJournal::default(),
            history: None,
            results_of_version_1: None,
            run: run.clone(),
        }
    }

    /// The folder with the journals of `playbook` in the working directory.
    pub(super) fn folder_of(run: &RunContext, playbook: &str) -> Option<PathBuf> {
        let identity = [".", playbook]
            .map(|path| paths::resolve(path.as_ref()).into_os_string().into_encoded_bytes());
        Some(folders::state(run)?.join("runs").join(short_name(&identity)))
    }

    pub fn history(&mut self) -> &JournalHistory {
        if self.history.is_none() {
            let Self { folder, own, .. } = self;
            let own_path = own.file.as_ref().map(|open| open.path.as_path());
            let (mut history, listing) =
                folder.as_ref().map(|folder| folder.read(own_path)).unwrap_or_default();
            own.lines.iter().for_each(|line| history.add(line.clone()));
            self.history = Some((history, listing));
            self.secrets_known.at_reading = 0;
        }
        self.restore_secrets();
        &self.history.get_or_insert_default().0
    }

    /// The task's last success, if the history has been read already.
    pub fn last_known_success(&self, task: &str) -> Option<&Success> {
        self.history.as_ref()?.0.successes_of(task).next().map(Rc::as_ref)
    }

    /// Drops the cached history if another run has written since it was read, and returns whether
    /// so.
    pub fn refresh(&mut self) -> bool {
        let own_path = self.own.file.as_ref().map(|open| open.path.as_path());
        let now = || self.folder.as_ref().map(|folder| folder.list(own_path)).unwrap_or_default();
        self.history.take_if(|(_, then)| *then != now()).is_some()
    }

    /// The result that a task had under version 1, unless it has been attempted since.
    pub fn result_of_version_1(&mut self, task: &str) -> Option<StoredResult> {
        if self.history().has_attempt_since(task, 0)
            || self.history().successes_of(task).next().is_some()
        {
            return None;
        }
        let folder = self.folder.as_ref()?;
        self.results_of_version_1
            .get_or_insert_with(|| version_1::results(&folder.0))
            .get(task)
            .cloned()
    }

    /// The items of `part`. `None` if its file is gone or damaged.
    pub fn items(&mut self, part: &Part) -> Option<Arc<Items>> {
        self.parts.read(part)
    }

    /// Where the digests of files are kept.
    pub fn digests_path(&self) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.0.join("digests"))
    }

    /// Opens the file that a run must lock to run `task`. `None` if this run is not recorded.
    pub fn lock_file(&self, task: &str) -> Option<File> {
        let folder = self.folder.as_ref().filter(|_| self.is_recorded)?;
        folder.lock_file(task).ok()
    }

    /// Records the start of an attempt, which may leave its work half done, and returns the time.
    /// Fails only if an earlier success would otherwise be trusted.
    pub fn start_attempt(&mut self, task: &str) -> io::Result<u64> {
        self.remove_late_secrets(false);
        self.begin();
        if !std::mem::replace(&mut self.own.has_written_steps, true) {
            // This line stays out of the run's own history, where a renamed step has yet to find
            // its success.
            let line = Line::run(self.next_time(), self.steps.iter().map(String::as_str));
            if let Err(error) = self.append(&format::line(&line)) {
                self.ok_or_warn::<()>(Err(error));
                self.mark_missing_steps()?;
            }
        }
        let time = self.next_time();
        self.add_or_mark(Line::Attempt { time, task: task.into() }, Some(task)).map(|()| time)
    }

    /// Records an attempt of each task whose step is gone, and so may have been edited. This stands
    /// in for a `Run` line that could not be written.
    fn mark_missing_steps(&mut self) -> io::Result<()> {
        let steps: HashSet<_> = self.steps.iter().cloned().collect();
        let gone =
            self.history().latest_successes().filter(|success| !steps.contains(&success.task.step));
        for task in gone.map(|success| success.task.id.clone()).collect::<Vec<_>>() {
            let time = self.next_time();
            self.add_or_mark(Line::Attempt { time, task: task.clone() }, Some(&task))?;
        }
        Ok(())
    }

    /// Keeps every earlier success of these steps and tasks from being reused. Fails under the same
    /// condition as `start_attempt`.
    pub fn invalidate(&mut self, steps: Vec<String>, tasks: Vec<String>) -> io::Result<()> {
        if steps.is_empty() && tasks.is_empty() {
            return Ok(());
        }
        self.begin();
        let line = Line::Invalidate { time: self.next_time(), steps, tasks };
        self.add_or_mark(line, None)
    }

    /// Records a success. With `is_renewed`, the success is an earlier one that becomes the latest
    /// again.
    pub fn record(&mut self, mut success: Success, is_renewed: bool) {
        self.begin();
        success.ended = self.next_time();
        if is_renewed {
            success.began = success.ended;
        }
        let stored = success.parts().try_for_each(|part| self.parts.write(part, self.is_recorded));
        let disguised = self.disguise.mask.is_active().then(|| self.disguise.success(&success));
        let disguised = disguised.map(|success| Line::Success(Rc::new(success)));
        let line = Line::Success(Rc::new(success));
        let text = format::line(disguised.as_ref().unwrap_or(&line));
        let written = stored.and_then(|()| self.append(&text));
        self.ok_or_warn(written);
        self.add(line);
    }

    /// Compacts the journals if there are many. Call this once the run is over.
    pub fn close(mut self) {
        self.remove_late_secrets(true);
        let is_due = match &self.history {
            Some((_, listing)) => {
                listing.len() + usize::from(self.own.file.is_some()) > MAX_READ_JOURNALS
            }
            None => self.own.others >= MAX_UNREAD_JOURNALS,
        };
        self.own.file = None;
        if let Some(folder) = self.folder.as_ref().filter(|_| self.is_recorded) {
            playbook_system::draft::clear_once(&folder.0);
        }
        if let Some(folder) = self.folder.as_ref().filter(|_| is_due && self.is_recorded) {
            // The journals stay whole if this fails.
            let _ = folder.compact(now(), &self.parts);
        }
    }

    fn begin(&mut self) {
        if self.own.file.is_some() || !self.is_recorded {
            return;
        }
        let Some(folder) = &self.folder else { return };
        let listing = folder.list(None);
        self.own.others = listing.len();
        self.own.last_time = self.own.last_time.max(JournalFolder::earliest_start(&listing, now()));
        let path = folder.journal(self.own.last_time);
        let header = format::header();
        let created = folder.create().and_then(|()| folder::publish(&path, &header));
        self.own.file = self.ok_or_warn(created).map(|file| OpenJournal {
            file,
            path,
            length: header.len() as u64,
        });
    }

    fn next_time(&mut self) -> u64 {
        self.own.last_time = now().max(self.own.last_time + 1);
        self.own.last_time
    }

    fn add(&mut self, line: Line) {
        if let Some((history, _)) = &mut self.history {
            history.add(line.clone());
        }
        self.own.lines.push(line);
    }

    /// Appends `line`. If that fails, as on a full disk, a marker file records that `task` was
    /// attempted, or without a `task` that any task may have been.
    fn add_or_mark(&mut self, line: Line, task: Option<&str>) -> io::Result<()> {
        let written = self.append(&format::line(&line));
        if self.ok_or_warn(written).is_none()
            && let Some(Err(error)) =
                self.folder.as_ref().map(|folder| folder.write_marker(line.time(), task))
            && task.is_none_or(|task| self.history().successes_of(task).next().is_some())
            && !self.history().is_empty()
        {
            let message = format!(
                "its start cannot be recorded, so a later run would trust its last success: {error}"
            );
            return Err(io::Error::other(message));
        }
        self.add(line);
        Ok(())
    }

    fn append(&mut self, text: &str) -> io::Result<()> {
        let Some(OpenJournal { file, length, .. }) = &mut self.own.file else {
            return if self.is_recorded {
                Err(io::Error::other("there is no home folder"))
            } else {
                Ok(())
            };
        };
        let written = file.write_all_at(text.as_bytes(), *length);
        match written {
            Ok(()) => *length += text.len() as u64,
            // Half a line would look like damage once another follows it.
            Err(_) => drop(file.set_len(*length)),
        }
        written
    }

    fn ok_or_warn<T>(&self, result: io::Result<T>) -> Option<T> {
        if let Err(error) = &result
            && self.run.is_first_warning(UNWRITABLE_STATE)
        {
            tracing::warn!("This run is not recorded for --resume or `sources`: {error}");
        }
        result.ok()
    }
}

fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_nanos()
        .try_into()
        .unwrap_or(0)
}
