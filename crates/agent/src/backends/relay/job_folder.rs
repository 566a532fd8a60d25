//! A private folder in the cache that the nodes share. It holds the scripts, tickets and logs of
//! jobs.

use std::fs::{DirBuilder, File};
use std::io;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use playbook_format::diagnostic::escape_controls;
use playbook_protocol::{Failure, frame};
use playbook_system::folders::utf8;
use playbook_system::run_context::RunContext;
use playbook_system::{folders, random};

use super::wire::Ticket;

/// The age at which the folder that a killed run has left is removed.
const MAX_AGE: Duration = Duration::from_hours(90 * 24);
const LOG_TAIL_BYTES: u64 = 2 << 10;

/// A folder for jobs, which is removed when this value is dropped.
pub struct JobFolder {
    path: PathBuf,
    /// Whether the job may still start. Its script must then stay, since a scheduler may keep a job
    /// that cannot start in its queue for ever.
    pub may_be_queued: bool,
}

impl JobFolder {
    /// The names of the files of a folder that serves one job.
    pub const TICKET: &str = "ticket";
    pub const LOG: &str = "log";

    pub fn create(run: &RunContext) -> Result<Self, Failure> {
        let all = all_folders(run).ok_or_else(|| {
            Failure::system("there is no home folder for the nodes to find their jobs in")
                .hint("set XDG_CACHE_HOME")
        })?;
        DirBuilder::new().recursive(true).mode(0o700).create(&all)?;
        Ok(Self::create_in(&all)?)
    }

    pub fn create_in(parent: &Path) -> io::Result<Self> {
        let path = parent.join(format!("{:016x}", random::number()));
        DirBuilder::new().mode(0o700).create(&path)?;
        Ok(Self { path, may_be_queued: false })
    }

    /// Removes the folders that killed runs have left long ago.
    pub fn remove_old(run: &RunContext) {
        if let Some(all) = all_folders(run) {
            folders::remove_old(&all, MAX_AGE);
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn script(&self) -> PathBuf {
        self.path.join("script")
    }

    /// The flags that start a relay with the ticket called `name`, which a shell expands.
    pub fn relay_flags(&self, name: &str) -> Result<String, Failure> {
        let folder = shlex::try_quote(utf8(&self.path)?).map_err(io::Error::other)?;
        Ok(format!("--relay {folder}/\"{name}\""))
    }

    /// Creates a file that only the user can read.
    pub fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        create(&self.path.join(name), 0o600, bytes)
    }

    pub fn write_ticket(&self, name: &str, ticket: &Ticket) -> io::Result<()> {
        self.write(name, &frame::to_bytes(ticket)?)
    }

    /// Writes the script that runs the shell command `command`.
    pub fn write_script(&self, command: &str) -> io::Result<()> {
        create(&self.script(), 0o700, format!("#!/bin/sh\n{command}\n").as_bytes())
    }

    /// The end of the log called `name`, which has a job's stdout and stderr. Empty if there is
    /// none.
    pub fn log_tail(&self, name: &str) -> String {
        let read = || -> io::Result<Vec<u8>> {
            let mut log = File::open(self.path.join(name))?;
            log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
            let mut bytes = Vec::new();
            log.take(LOG_TAIL_BYTES).read_to_end(&mut bytes)?;
            Ok(bytes)
        };
        escape_controls(String::from_utf8_lossy(&read().unwrap_or_default()).trim()).into_owned()
    }
}

impl Drop for JobFolder {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(self.path.join(Self::TICKET));
        if !self.may_be_queued {
            let _ = std::fs::remove_dir_all(&self.path);
        }
    }
}

fn create(path: &Path, mode: u32, bytes: &[u8]) -> io::Result<()> {
    File::options().write(true).create_new(true).mode(mode).open(path)?.write_all(bytes)
}

fn all_folders(run: &RunContext) -> Option<PathBuf> {
    Some(folders::cache(run)?.join("jobs"))
}
