//! Reads all journals of one playbook, and compacts them into one.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use playbook_system::{bounded, folders, lock};

use super::parts::Parts;
use crate::store::history::{JournalHistory, Line};
use crate::store::{format, version_1};

/// A folder that no run has changed for this long is removed.
const MAX_UNUSED: Duration = Duration::from_hours(90 * 24);

/// More nanoseconds than a run can have lines.
const ROOM_FOR_LINES: u64 = 1_000_000;
const SECOND: u64 = 1_000_000_000;

/// The task name in a marker file that applies to every task.
const ALL: &str = "all";

/// The locks of tasks have a folder of their own, since each task that runs lists the journals.
const LOCKS: &str = "locks";

/// The folder that holds the journals of one playbook.
pub struct JournalFolder(pub PathBuf);

/// The journals and marker files, ordered by the time in their names.
pub type JournalFiles = BTreeMap<(u64, PathBuf), FileVersion>;

/// What shows that a journal has been written to.
#[derive(PartialEq)]
pub struct FileVersion {
    size: u64,
    /// The modification time, in nanoseconds since 1970.
    modified: u64,
}

impl JournalFolder {
    pub fn create(&self) -> io::Result<()> {
        if !self.0.is_dir() {
            let created = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
            created.map_err(|error| io::Error::other(format!("{}: {error}", self.0.display())))?;
            if let Some(parent) = self.0.parent() {
                folders::remove_old(parent, MAX_UNUSED);
            }
        }
        Ok(())
    }

    pub fn lock_file(&self, task: &str) -> io::Result<File> {
        let folder = self.0.join(LOCKS);
        let open = || File::create(folder.join(format!("{task}.lock")));
        open().or_else(|_| {
            self.create()?;
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            open()
        })
    }

    pub fn journal(&self, time: u64) -> PathBuf {
        self.0.join(format!("{time}.journal"))
    }

    /// Records an attempt as an empty file, which needs no free block and so works on a full disk.
    pub fn write_marker(&self, time: u64, task: Option<&str>) -> io::Result<()> {
        fs_err::File::create(self.0.join(format!("{time}.{}.attempt", task.unwrap_or(ALL))))
            .map(drop)
    }

    /// A time after all that the files hold, even if the clock has been set back.
    pub fn earliest_start(listing: &JournalFiles, now: u64) -> u64 {
        let after = |((time, _), FileVersion { modified, .. }): (&(u64, PathBuf), &FileVersion)| {
            (time + ROOM_FOR_LINES).max(if *modified > now { modified + SECOND } else { 0 })
        };
        listing.iter().map(after).fold(now, u64::max)
    }

    pub fn list(&self, except: Option<&Path>) -> JournalFiles {
        let describe = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let stem = name.strip_suffix(".journal").or(name.strip_suffix(".attempt"))?;
            let time = stem.split('.').next()?.parse().ok()?;
            let file = entry.metadata().ok()?;
            let modified =
                (file.mtime() * 1_000_000_000 + file.mtime_nsec()).try_into().unwrap_or(0);
            Some(((time, entry.path()), FileVersion { size: file.len(), modified }))
        };
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter(|entry| except != Some(&entry.path())).filter_map(describe).collect()
    }

    /// Reads every journal but `own`, since closing that file would release its lock.
    pub fn read(&self, own: Option<&Path>) -> (JournalHistory, JournalFiles) {
        loop {
            let listing = self.list(own);
            // A file is gone only if another run has compacted it into a newer one.
            if let Some((history, _)) = read_all(&listing, true) {
                return (history, listing);
            }
        }
    }

    /// Replaces the journals of finished runs with one equivalent journal.
    pub fn compact(&self, now: u64, parts: &Parts) -> io::Result<()> {
        let lock_file = File::create(self.0.join("condensing.lock"))?;
        // This also fails on a file system without locks, where live runs cannot be detected.
        lock::hold(&lock_file)?;
        let is_live =
            |path: &Path| File::open(path).is_ok_and(|file| lock::is_held_elsewhere(&file));
        let (live, finished): (JournalFiles, JournalFiles) =
            self.list(None).into_iter().partition(|((_, path), _)| is_live(path));
        let (history, versions) = read_all(&finished, false).ok_or(io::ErrorKind::NotFound)?;
        let lines = history.compacted(now, live.keys().next().map(|(time, _)| *time));
        let replaced =
            || finished.keys().zip(&versions).filter(|(_, version)| **version <= format::VERSION);
        let Some(((newest, _), _)) = replaced().next_back() else { return Ok(()) };
        // A reader that misses one of the old files starts again, and then finds this one.
        let compacted = self.journal(newest + 1);
        let text: String =
            [format::header()].into_iter().chain(lines.iter().map(format::line)).collect();
        publish(&compacted, &text)?.sync_data()?;
        for ((_, path), version) in replaced() {
            match version {
                1 => self.archive(path)?,
                _ => fs::remove_file(path)?,
            }
        }
        if live.is_empty() {
            parts.remove_unused(&lines);
        }
        self.remove_old_locks();
        Ok(())
    }

    fn archive(&self, path: &Path) -> io::Result<()> {
        let folder = self.0.join(version_1::FOLDER);
        fs::create_dir_all(&folder)?;
        fs::rename(path, folder.join(path.file_name().unwrap_or_default()))
    }

    fn remove_old_locks(&self) {
        let folders = [fs::read_dir(&self.0), fs::read_dir(self.0.join(LOCKS))];
        for entry in folders.into_iter().flatten().flatten().flatten() {
            let age = entry
                .metadata()
                .and_then(|file| file.modified())
                .ok()
                .and_then(|time| time.elapsed().ok());
            if entry.path().extension().is_some_and(|extension| extension == "lock")
                && age > Some(MAX_UNUSED)
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

/// Returns the history and each file's version, which is 0 for a damaged file. Returns `None` if a
/// file is gone.
fn read_all(listing: &JournalFiles, warns: bool) -> Option<(JournalHistory, Vec<u32>)> {
    let mut history = JournalHistory::default();
    let mut versions = Vec::new();
    for ((time, path), FileVersion { modified, .. }) in listing {
        let name = path.file_name()?.to_string_lossy();
        if let Some((_, task)) = name.strip_suffix(".attempt").and_then(|stem| stem.split_once('.'))
        {
            history.add(if task == ALL {
                Line::Gap { time: *time }
            } else {
                Line::Attempt { time: *time, task: task.into() }
            });
            versions.push(format::VERSION);
            continue;
        }
        let bytes = match bounded::read_regular(path, format::MAX_BYTES) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
                return None;
            }
            read => read.unwrap_or_default(),
        };
        let (version, body) = format::split(&bytes).unwrap_or_default();
        // A file's time comes from a coarse clock, and may be a little before its last line's.
        let end = (modified + SECOND / 100).max(*time);
        let is_intact = version == format::VERSION && add_lines(&mut history, body, end);
        if version != format::VERSION {
            history.add(Line::Gap { time: if version == 1 { *modified } else { end } });
        }
        if warns && !is_intact && version != 1 {
            let why = if version > format::VERSION { "from a newer playbook" } else { "damaged" };
            tracing::warn!("{} is {why}, so some steps may run again", path.display());
        }
        versions.push(version);
    }
    Some((history, versions))
}

/// Returns whether no line is damaged. A damaged line may have invalidated any success before the
/// next line, so it counts as a gap.
fn add_lines(history: &mut JournalHistory, body: &[u8], end: u64) -> bool {
    let mut is_intact = true;
    let mut next_time = end;
    let lines: Vec<Option<Line>> = format::lines(body).collect();
    // A compacted journal starts with a gap, and its lines are not ordered by time.
    let is_in_order =
        matches!(lines.first(), Some(Some(line)) if !matches!(line, Line::Gap { .. }));
    for line in lines.into_iter().rev() {
        is_intact &= line.is_some();
        let line = line.unwrap_or(Line::Gap { time: if is_in_order { next_time } else { end } });
        next_time = line.time();
        history.add(line);
    }
    is_intact
}

/// Creates a file atomically: it is complete and locked by the time that it appears at `path`.
pub fn publish(path: &Path, text: &str) -> io::Result<File> {
    let mut file = playbook_system::draft::new_in(path.parent().unwrap_or(path))?;
    // Not every file system has locks.
    let _ = lock::hold(file.as_file());
    file.write_all(text.as_bytes())?;
    Ok(file.persist(path)?)
}
