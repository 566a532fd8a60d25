//! The files in the folder of one playbook: reading them all, and condensing them into one.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use playbook_system::{folders, lock};

use super::parts::Parts;
use crate::store::history::{History, Line};
use crate::store::{format, version_1};

/// A folder that no run has changed for this long is removed.
const MAX_UNUSED: Duration = Duration::from_hours(90 * 24);

/// More nanoseconds than a run can have lines.
const ROOM_FOR_LINES: u64 = 1_000_000;
const SECOND: u64 = 1_000_000_000;

/// The name of a mark that concerns every task.
const ALL: &str = "all";

pub struct Folder(pub PathBuf);

/// The journals and marks, by the time in their names, each with its size and modification time.
pub type Listing = BTreeMap<(u64, PathBuf), (u64, u64)>;

impl Folder {
    pub fn create(&self) -> io::Result<()> {
        if !self.0.is_dir() {
            let created = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
            created.map_err(|error| io::Error::other(format!("{}: {error}", self.0.display())))?;
            self.0.parent().into_iter().for_each(|all| folders::remove_old(all, MAX_UNUSED));
        }
        Ok(())
    }

    pub fn journal(&self, time: u64) -> PathBuf {
        self.0.join(format!("{time}.journal"))
    }

    /// An empty file needs no free block.
    pub fn mark(&self, time: u64, task: Option<&str>) -> io::Result<()> {
        fs_err::File::create(self.0.join(format!("{time}.{}.attempt", task.unwrap_or(ALL))))
            .map(drop)
    }

    /// A time after all that the files hold, even if the clock has been set back.
    pub fn earliest_start(listing: &Listing, now: u64) -> u64 {
        let after = |((time, _), (_, modified)): (&(u64, PathBuf), &(u64, u64))| {
            (time + ROOM_FOR_LINES).max(if *modified > now { modified + SECOND } else { 0 })
        };
        listing.iter().map(after).fold(now, u64::max)
    }

    pub fn list(&self, except: Option<&Path>) -> Listing {
        let describe = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let stem = name.strip_suffix(".journal").or(name.strip_suffix(".attempt"))?;
            let (time, file) = (stem.split('.').next()?.parse().ok()?, entry.metadata().ok()?);
            let modified =
                (file.mtime() * 1_000_000_000 + file.mtime_nsec()).try_into().unwrap_or(0);
            Some(((time, entry.path()), (file.len(), modified)))
        };
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter(|entry| except != Some(&entry.path())).filter_map(describe).collect()
    }

    /// `own` is left unopened, since closing it would release its lock.
    pub fn read(&self, own: Option<&Path>) -> (History, Listing) {
        loop {
            let listing = self.list(own);
            // A file is gone only if another run has condensed it into a newer one.
            if let Some((history, _)) = read_all(&listing, true) {
                return (history, listing);
            }
        }
    }

    /// Replaces the journals of finished runs by one that says the same.
    pub fn condense(&self, now: u64, parts: &Parts) -> io::Result<()> {
        let turn = File::create(self.0.join("condensing.lock"))?;
        // This also fails on a file system without locks, where a live run could not be told.
        lock::hold(&turn)?;
        let is_live =
            |path: &Path| File::open(path).is_ok_and(|file| lock::is_held_elsewhere(&file));
        let (live, over): (Listing, Listing) =
            self.list(None).into_iter().partition(|((_, path), _)| is_live(path));
        let (history, versions) = read_all(&over, false).ok_or(io::ErrorKind::NotFound)?;
        let lines = history.condensed(now, live.keys().next().map(|(time, _)| *time));
        let replaced =
            || over.keys().zip(&versions).filter(|(_, version)| **version <= format::VERSION);
        let Some(((newest, _), _)) = replaced().next_back() else { return Ok(()) };
        // A reader that misses one of the old files starts again, and then finds this one.
        let condensed = self.journal(newest + 1);
        let text: String =
            [format::header()].into_iter().chain(lines.iter().map(format::line)).collect();
        publish(&condensed, &text)?.sync_data()?;
        for ((_, path), version) in replaced() {
            match version {
                1 => self.put_away(path)?,
                _ => fs::remove_file(path)?,
            }
        }
        if live.is_empty() {
            parts.remove_unused(&lines);
        }
        self.remove_old_locks();
        Ok(())
    }

    fn put_away(&self, path: &Path) -> io::Result<()> {
        let folder = self.0.join(version_1::FOLDER);
        fs::create_dir_all(&folder)?;
        fs::rename(path, folder.join(path.file_name().unwrap_or_default()))
    }

    fn remove_old_locks(&self) {
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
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

/// The history, and the version of each file, which is 0 if it is damaged. `None` if a file is gone.
fn read_all(listing: &Listing, warns: bool) -> Option<(History, Vec<u32>)> {
    let (mut history, mut versions) = (History::default(), Vec::new());
    for ((time, path), (_, modified)) in listing {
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
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
                return None;
            }
            read => read.unwrap_or_default(),
        };
        let (version, body) = format::split(&bytes).unwrap_or_default();
        // A file's time comes from a coarse clock, and may be a little before its last line's.
        let end = (modified + SECOND / 100).max(*time);
        let is_whole = version == format::VERSION && add_lines(&mut history, body, end);
        if version != format::VERSION {
            history.add(Line::Gap { time: if version == 1 { *modified } else { end } });
        }
        if warns && !is_whole && version != 1 {
            let why = if version > format::VERSION { "from a newer playbook" } else { "damaged" };
            tracing::warn!("{} is {why}, so some steps may run again", path.display());
        }
        versions.push(version);
    }
    Some((history, versions))
}

/// Returns whether no line is damaged. One that is may have taken back any success before the next.
fn add_lines(history: &mut History, body: &[u8], end: u64) -> bool {
    let (mut is_whole, mut next_time) = (true, end);
    let lines: Vec<Option<Line>> = format::lines(body).collect();
    // A condensed journal starts with a gap, and its lines are in no order of time.
    let is_in_order =
        matches!(lines.first(), Some(Some(line)) if !matches!(line, Line::Gap { .. }));
    for line in lines.into_iter().rev() {
        is_whole &= line.is_some();
        let line = line.unwrap_or(Line::Gap { time: if is_in_order { next_time } else { end } });
        next_time = line.time();
        history.add(line);
    }
    is_whole
}

/// Makes a file that is whole, and locked, from the moment that it has its name.
pub fn publish(path: &Path, text: &str) -> io::Result<File> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    // Not every file system has locks.
    let _ = lock::hold(file.as_file());
    file.write_all(text.as_bytes())?;
    Ok(file.persist(path)?)
}
