//! Opens the record of one run, and tells from its first and last line how the run stands.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use playbook_protocol::Failure;
use playbook_system::{bounded, lock, machine};

use super::growing_file::MAX_LINE_BYTES;
use super::line::{HEADER, Line, VERSION};
use super::{End, History, RunStatus, Start};
use crate::store::format;

/// How often a run touches its record, for the readers that cannot see its lock.
pub const HEARTBEAT: Duration = Duration::from_secs(15);
const MAX_SILENCE: Duration = Duration::from_mins(2);

/// An `End` line is never longer.
const MAX_END_BYTES: u64 = 1024;

/// The record of one run.
#[derive(Clone)]
pub struct Record {
    /// How the run stood when the record was opened.
    pub overview: Overview,
    pub(super) history: History,
}

#[derive(Clone)]
pub struct Overview {
    pub start: Start,
    pub end: Option<End>,
    pub status: RunStatus,
}

impl Overview {
    pub fn started(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.start.started)
    }

    /// The command line, quoted for a shell.
    pub fn command(&self) -> String {
        let quoted = self.start.command.iter().map(|word| {
            let is_plain = |c: char| c.is_alphanumeric() || "+,-./:=@_".contains(c);
            if !word.is_empty() && word.chars().all(is_plain) {
                word.into()
            } else {
                shlex::try_quote(word).unwrap_or(word.into())
            }
        });
        quoted.collect::<Vec<_>>().join(" ")
    }

    pub fn commit(&self) -> Option<&str> {
        self.start.commit.as_deref().or_else(|| self.end.as_ref()?.commit.as_deref())
    }

    /// Whether the run's pid has the same meaning for this process.
    pub fn is_here(&self) -> bool {
        self.start.process_space == machine::process_space()
    }
}

impl Record {
    pub(super) fn open(history: &History, id: &str) -> Result<Self, Failure> {
        let path = history.records().join(id);
        let read = || loop {
            let (file, _) = bounded::open(&path)?;
            let overview = read_overview(&file, id)?;
            // A run that masks its record anew moves its lock to the new file.
            if overview.status != RunStatus::Killed
                || file.metadata()?.ino() == fs::metadata(&path)?.ino()
            {
                return Ok::<_, io::Error>(overview);
            }
        };
        // This is read first, since it says that a copy is complete only once the copy is.
        let moved = history.moved_run(id);
        let mut overview = read().map_err(|error| {
            Failure::system(format!("cannot read the run in {}: {error}", path.display()))
        })?;
        if let Some(moved) = moved.filter(|_| overview.end.is_none()) {
            overview.status = moved.status_of_copy();
        }
        Ok(Self { overview, history: history.clone() })
    }

    pub(super) fn open_or_warn(history: &History, id: &str) -> Option<Self> {
        let warn = |failure: &Failure| {
            if history.records().join(id).exists() {
                tracing::warn!("A run is left out: {failure}");
            }
        };
        Self::open(history, id).inspect_err(warn).ok()
    }

    /// Whether the run is going on now.
    pub fn is_running(&self) -> bool {
        !self.overview.status.has_ended()
            && Self::open(&self.history, &self.overview.start.id)
                .is_ok_and(|now| !now.overview.status.has_ended())
    }

    pub(super) fn path(&self) -> PathBuf {
        self.history.records().join(&self.overview.start.id)
    }
}

fn read_overview(file: &File, id: &str) -> io::Result<Overview> {
    let mut reader = BufReader::new(file.take(MAX_LINE_BYTES as u64));
    let mut next_line = || {
        let mut line = Vec::new();
        reader.read_until(b'\n', &mut line).map(|_| line)
    };
    let header = String::from_utf8_lossy(&next_line()?).into_owned();
    let version = header.strip_prefix(HEADER).and_then(|text| text.trim_end().parse::<u32>().ok());
    if version > Some(VERSION) {
        return Err(io::Error::other("it is from a newer playbook"));
    }
    let start = match format::parse(&next_line()?) {
        Some(Line::Start(start)) if version.is_some() && start.id == id => start,
        _ => return Err(io::Error::other("it is damaged")),
    };
    if let Some(end) = read_end(file)? {
        return Ok(Overview { start, status: end.status, end: Some(end) });
    }
    let is_alive = is_alive(file, &start);
    // The run may have ended since the first look.
    let end = read_end(file)?;
    let unended = if is_alive { RunStatus::Running } else { RunStatus::Killed };
    Ok(Overview { start, status: end.as_ref().map_or(unended, |end| end.status), end })
}

fn read_end(file: &File) -> io::Result<Option<End>> {
    let length = file.metadata()?.len();
    let mut tail = vec![0; length.min(MAX_END_BYTES).try_into().unwrap_or(0)];
    let read = file.read_at(&mut tail, length.saturating_sub(MAX_END_BYTES))?;
    let mut lines = tail[..read].split_inclusive(|byte| *byte == b'\n').rev();
    Ok(lines.find_map(|line| match format::is_kind(line, "end").then(|| format::parse(line))? {
        Some(Line::End(end)) => Some(end),
        _ => None,
    }))
}

/// Some network file systems keep each machine's locks to itself, so a run on another machine
/// counts as alive until its heartbeat has stopped.
fn is_alive(file: &File, start: &Start) -> bool {
    let has_heartbeat = || {
        let touched = file.metadata().and_then(|file| file.modified());
        touched.is_ok_and(|time| time.elapsed().unwrap_or_default() < MAX_SILENCE)
    };
    let is_on_this_kernel = || start.process_space.starts_with(&machine::boot_id());
    lock::is_held_elsewhere(file) || has_heartbeat() && (start.is_unlocked || !is_on_this_kernel())
}
