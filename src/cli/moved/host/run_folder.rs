//! The folder that the other machine keeps for each run, and what it tells about the run.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, SystemTime};

use playbook_agent::actions::mirror::{self, Mirrors};
use playbook_driver::history::{History, Record, RemoteState, RunStatus};
use playbook_protocol::{Failure, Timestamp, Update, frame};
use playbook_system::run_context::RunContext;
use serde::{Deserialize, Serialize};

use super::job::{JobState, Queue};
use super::saved_outputs::SavedOutputs;
use super::slot::Slot;
use crate::cli::moved::outputs::is_folder;
use crate::cli::moved::wire::{Output, Outputs};

/// How often a login that prepares a run shows that it is alive, and for how long that counts.
const HEARTBEAT: Duration = Duration::from_secs(10);
const MAX_SILENCE: Duration = Duration::from_mins(2);

/// How many of the last lines that a Slurm job has printed explain its end.
const MAX_LOG_LINES: usize = 20;

pub struct RunFolder {
    pub path: PathBuf,
    pub about: About,
}

#[derive(Serialize, Deserialize)]
pub struct About {
    pub id: String,
    /// The root of the run's `Slot`.
    pub root: PathBuf,
    /// The working directory and the playbook, as the user's machine has them.
    pub folder: PathBuf,
    pub playbook: PathBuf,
    /// When the earliest run began whose outputs in the slot had not been brought back.
    pub since: Timestamp,
    /// The driver's Slurm job, as `sbatch --parsable` names it.
    pub job: Option<String>,
    /// Slurm's variables as a login has them.
    pub slurm_settings: Vec<(String, String)>,
}

/// A run that counts as alive until this value is dropped, though it has no driver yet.
pub struct Preparing {
    pub folder: RunFolder,
    _stops_heartbeat: mpsc::Sender<()>,
}

impl About {
    pub fn slot(&self) -> Slot {
        Slot { root: self.root.clone() }
    }
}

impl Preparing {
    pub fn new(folder: RunFolder) -> io::Result<Self> {
        fs_err::create_dir_all(&folder.path)?;
        // NFS remembers that a file is missing, so the driver would be slow to see a new one.
        fs_err::write(folder.stop_file(), "")?;
        let mark = File::create(folder.path.join("preparing"))?;
        let (sender, stopped) = mpsc::channel();
        thread::spawn(move || {
            while stopped.recv_timeout(HEARTBEAT) == Err(RecvTimeoutError::Timeout) {
                let _ = mark.set_modified(SystemTime::now());
            }
        });
        Ok(Self { folder, _stops_heartbeat: sender })
    }
}

impl Drop for Preparing {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.path.join("preparing"));
    }
}

impl RunFolder {
    pub fn path_of(top: &Path, id: &str) -> PathBuf {
        top.join("runs").join(id)
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.into(),
            about: serde_json::from_slice(&fs_err::read(path.join("about"))?)?,
        })
    }

    pub fn save(&self) -> io::Result<()> {
        self.replace("about", &serde_json::to_vec(&self.about)?)
    }

    fn replace(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let mut draft = tempfile::NamedTempFile::new_in(&self.path)?;
        draft.write_all(contents)?;
        Ok(draft.persist(self.path.join(name)).map(drop)?)
    }

    pub fn parcel(&self) -> PathBuf {
        self.path.join("parcel")
    }

    pub fn stop_file(&self) -> PathBuf {
        self.path.join("stop")
    }

    /// What the driver's Slurm job prints before the run starts, and what Slurm says of its end.
    pub fn log(&self) -> PathBuf {
        self.path.join("log")
    }

    pub fn record(&self, run: &RunContext) -> Option<Record> {
        let history = History::of(run, &self.about.slot().copy_of(&self.about.folder)).ok()?;
        history.open(&self.about.id).ok()
    }

    /// Fails if only Slurm could tell, and does not answer.
    pub fn state(&self, queue: &Queue) -> Result<RemoteState, Failure> {
        let waiting = |reason| RemoteState { status: RunStatus::Queued, end: None, reason };
        let touched = fs::metadata(self.path.join("preparing")).and_then(|mark| mark.modified());
        let is_preparing =
            touched.is_ok_and(|time| time.elapsed().unwrap_or_default() < MAX_SILENCE);
        // The job may have been submitted since this folder was opened.
        let job = Self::open(&self.path)?.about.job;
        let overview = || self.record(&queue.run).map(|record| record.overview);
        let is_settled = overview().is_some_and(|run| run.status != RunStatus::Killed);
        let job_state =
            job.as_ref().filter(|_| !is_settled).map(|job| queue.state(job)).transpose()?;
        // The record is read last, since the driver may have started or ended meanwhile.
        let (status, end) = match (overview(), job_state) {
            // A suspended job has no heartbeat.
            (Some(run), Some(JobState::Active(_))) if run.end.is_none() => {
                (RunStatus::Running, None)
            }
            (Some(run), _) => (run.status, run.end),
            (None, Some(JobState::Active(reason))) => return Ok(waiting(Some(reason))),
            (None, _) if is_preparing => return Ok(waiting(Some("it is starting".into()))),
            (None, _) => {
                let _ = fs::remove_file(self.parcel());
                let is_stopped = fs::read(self.stop_file()).is_ok_and(|bytes| !bytes.is_empty());
                let status = if is_stopped { RunStatus::Stopped } else { RunStatus::Killed };
                let unexplained = match job {
                    _ if is_stopped => "`playbook stop` came before the driver began".into(),
                    Some(job) => {
                        format!("its Slurm job {job} has left the queue, as after `scancel`")
                    }
                    None => "the login has ended before the driver began".into(),
                };
                let reason = Some(self.last_words().unwrap_or(unexplained));
                return Ok(RemoteState { status, end: None, reason });
            }
        };
        if status == RunStatus::Killed && job.is_some() {
            // If this fails, each job still ends as soon as it starts and finds no driver.
            let _ = queue.cancel_jobs_of(&self.about.id);
        }
        let is_cut_short = matches!(status, RunStatus::Stopped | RunStatus::Killed);
        Ok(RemoteState { status, end, reason: is_cut_short.then(|| self.slurm_notice()).flatten() })
    }

    fn last_words(&self) -> Option<String> {
        let log = String::from_utf8_lossy(&fs::read(self.log()).ok()?).into_owned();
        let lines: Vec<_> = log.trim().lines().collect();
        Some(lines[lines.len().saturating_sub(MAX_LOG_LINES)..].join("\n"))
            .filter(|it| !it.is_empty())
    }

    /// The lines in which Slurm says why it has ended the job, such as for its time limit.
    fn slurm_notice(&self) -> Option<String> {
        let words = self.last_words()?;
        let notices =
            words.lines().filter(|line| line.contains("***") || line.contains("slurmstepd"));
        Some(notices.collect::<Vec<_>>().join("; ")).filter(|it| !it.is_empty())
    }

    pub fn stop(&self, queue: &Queue) -> Result<(), Failure> {
        fs_err::OpenOptions::new().append(true).open(self.stop_file())?.write_all(b"\n")?;
        match &self.about.job {
            Some(job) if self.record(&queue.run).is_none() => queue.cancel(job),
            _ => Ok(()),
        }
    }

    pub fn is_fetched(&self) -> bool {
        self.path.join("fetched").exists()
    }

    /// Records that the run's outputs have arrived, as `adopted` lists them.
    pub fn mark_fetched(&self, mut adopted: Vec<Update>) -> io::Result<()> {
        let slot = self.about.slot();
        let saved = SavedOutputs::of(&slot);
        let mut versions: Vec<_> =
            self.handed_over()?.into_iter().flatten().map(|it| (it.path, it.stat)).collect();
        let sent = mirror::recorded(&slot.root);
        adopted.retain(|update| {
            let Update::Adopt { path, copy, .. } = update else { return false };
            versions.push((path.into(), *copy));
            // A later run's version may have come back already, and then stays the current one.
            let current = mirror::stat_at(&slot.copy_of(path.as_ref()));
            sent.get(path).is_none_or(|(_, stat)| Some(*stat) != current)
        });
        if !adopted.is_empty() {
            Mirrors::default().apply_all(&slot.root, adopted)?;
        }
        fs_err::write(self.path.join("fetched"), "")?;
        for (path, stat) in versions {
            saved.remove(&path, stat);
        }
        Ok(())
    }

    /// Saves the outputs that nobody has brought back, before another run takes over the slot.
    /// Returns how many bytes were copied.
    pub fn hand_over(&self, run: &RunContext) -> io::Result<u64> {
        if self.handed_over()?.is_some() {
            return Ok(0);
        }
        let slot = self.about.slot();
        // A run that never began has no outputs of its own.
        let has_outputs = !self.is_fetched() && self.record(run).is_some();
        let mut files = if has_outputs { slot.outputs()? } else { Vec::new() };
        let bytes = SavedOutputs::of(&slot).save(&mut files)?;
        self.replace("outputs", &frame::to_bytes(&files)?)?;
        Ok(bytes)
    }

    fn handed_over(&self) -> io::Result<Option<Vec<Output>>> {
        fs::read(self.path.join("outputs")).ok().map(|list| frame::from_bytes(&list)).transpose()
    }

    pub fn outputs(&self) -> io::Result<Outputs> {
        let slot = self.about.slot();
        let folder = slot.copy_of(&self.about.folder);
        let mut outputs = Outputs { folder, since: self.about.since, ..Outputs::default() };
        if let Some(listed) = self.handed_over()? {
            // What is no longer saved has come back with another run, and may have been edited
            // since.
            outputs.files = listed;
            outputs.files.retain(|output| output.source.symlink_metadata().is_ok());
        } else {
            outputs.files = slot.outputs()?;
            outputs.others = slot.other_files(&self.about.folder, &outputs.files);
        }
        Ok(outputs)
    }

    /// Whether `attach` would bring back a file. In doubt, it would.
    pub fn has_unfetched_files(&self) -> bool {
        !self.is_fetched() && !self.outputs().is_ok_and(|all| all.files.iter().all(is_folder))
    }
}
