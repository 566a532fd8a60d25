//! The files: a journal for each run, and a stamp for each step that has `sources` or `generates`.
//! Neither is synced to the disk, which would cost as much as a step: after a power cut, the last
//! steps just run again.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{Entry, digest};
use crate::{folders, lock};

const HEADER: &str = "playbook journal 1\n";
const MAX_JOURNALS: usize = 20;
const MAX_AGE: Duration = Duration::from_hours(90 * 24);

#[derive(Serialize, Deserialize)]
struct Line {
    key: String,
    /// `None` takes back an earlier line: the step has started again.
    entry: Option<Entry>,
}

pub struct Journal {
    /// That of this playbook, run from this working directory.
    folder: Option<PathBuf>,
    /// This run's. It is locked for as long as we live.
    file: Option<File>,
    last_run: HashMap<String, Entry>,
    has_warned: bool,
}

impl Journal {
    /// With `recall`, it starts with all that the last run has.
    pub fn open(playbook: &str, recall: bool) -> Self {
        let identity = [".", playbook]
            .map(|path| folders::resolve(path.as_ref()).into_os_string().into_encoded_bytes());
        let folder = folders::state().map(|state| state.join("runs").join(digest(&identity)));
        let last_run = folder.as_deref().filter(|_| recall).and_then(last_run).unwrap_or_default();
        Self { folder, file: None, last_run, has_warned: false }
    }

    /// Starts this run's file.
    pub fn begin(&mut self) {
        let created = self
            .folder
            .as_deref()
            .ok_or_else(|| io::Error::other("there is no home folder"))
            .and_then(|folder| create(folder, &self.last_run));
        self.file = self.unless_failed(created);
    }

    pub fn is_empty(&self) -> bool {
        self.last_run.is_empty()
    }

    pub fn recalled(&self, key: &str) -> Option<Entry> {
        self.last_run.get(key).cloned()
    }

    pub fn stamp(&self, key: &str) -> Option<Entry> {
        let path = self.stamp_path(key)?;
        let stamp = read(&path);
        if stamp.is_none() && is_newer(&path) {
            tracing::warn!("{} is from a newer playbook, so its step runs", path.display());
        }
        stamp?.remove(key)
    }

    /// Where the digests of the step's files are kept.
    pub fn digests_path(&self, key: &str) -> Option<PathBuf> {
        Some(self.stamp_path(key)?.with_extension("digests"))
    }

    /// Whoever locks it may run the step and stamp it. `None` if this run is not recorded.
    pub fn lock_file(&self, key: &str) -> Option<File> {
        self.file.as_ref()?;
        File::create(self.stamp_path(key)?.with_extension("lock")).ok()
    }

    /// Call it before the step starts, since it may leave its work half done.
    pub fn forget(&mut self, key: &str, is_stamped: bool) {
        if self.last_run.remove(key).is_some() {
            self.append(&line(key, None));
        }
        let removed = self.own_stamp(key, is_stamped).map(fs_err::remove_file);
        self.unless_failed(
            removed
                .filter(|removed| {
                    !removed.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
                })
                .unwrap_or(Ok(())),
        );
    }

    pub fn record(&mut self, key: &str, entry: Entry, is_stamped: bool) {
        let line = line(key, Some(entry));
        self.append(&line);
        if let Some(path) = self.own_stamp(key, is_stamped && self.file.is_some()) {
            self.unless_failed(publish(&path, &[HEADER, &line].concat()));
        }
    }

    /// Unless it is not ours to change.
    fn own_stamp(&self, key: &str, is_stamped: bool) -> Option<PathBuf> {
        is_stamped.then(|| self.stamp_path(key)).flatten().filter(|path| !is_newer(path))
    }

    fn stamp_path(&self, key: &str) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(format!("{key}.stamp")))
    }

    fn append(&mut self, line: &str) {
        let written = self.file.as_mut().map_or(Ok(()), |file| file.write_all(line.as_bytes()));
        self.unless_failed(written);
    }

    fn unless_failed<T>(&mut self, result: io::Result<T>) -> Option<T> {
        if let Some(error) =
            result.as_ref().err().filter(|_| !std::mem::replace(&mut self.has_warned, true))
        {
            tracing::warn!("This run is not recorded for --resume or `sources`: {error}");
        }
        result.ok()
    }
}

/// With a line break before it too, in case the last write broke off.
fn line(key: &str, entry: Option<Entry>) -> String {
    let json = serde_json::to_string(&Line { key: key.into(), entry }).unwrap_or_default();
    format!("\n{:08x} {json}\n", crc32fast::hash(json.as_bytes()))
}

/// `None` for a file of another format. What stands before a damaged line is dropped, since that
/// line may have taken it back.
fn read(path: &Path) -> Option<HashMap<String, Entry>> {
    let bytes = fs::read(path).ok()?;
    let mut entries = HashMap::new();
    let lines = bytes.strip_prefix(HEADER.as_bytes())?.split_inclusive(|byte| *byte == b'\n');
    // A last line with no end is one that a kill broke off.
    for text in lines.filter_map(|text| text.strip_suffix(b"\n")).filter(|text| !text.is_empty()) {
        let whole = text
            .split_at_checked(9)
            .filter(|(sum, json)| *sum == format!("{:08x} ", crc32fast::hash(json)).as_bytes());
        match whole.and_then(|(_, json)| serde_json::from_slice(json).ok()) {
            Some(Line { key, entry: Some(entry) }) => drop(entries.insert(key, entry)),
            Some(Line { key, entry: None }) => drop(entries.remove(&key)),
            None => {
                tracing::warn!("{} is damaged, so some steps may run again", path.display());
                entries.clear();
            }
        }
    }
    Some(entries)
}

/// Oldest first.
fn journals(folder: &Path) -> Vec<(u128, PathBuf)> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut journals: Vec<_> = paths
        .filter_map(|path| {
            Some((path.file_name()?.to_str()?.strip_suffix(".journal")?.parse().ok()?, path))
        })
        .collect();
    journals.sort();
    journals
}

fn is_newer(path: &Path) -> bool {
    let mut start = Vec::new();
    let _ = File::open(path).and_then(|file| file.take(64).read_to_end(&mut start));
    let start = String::from_utf8_lossy(&start);
    let version = start.lines().next().and_then(|line| line.strip_prefix("playbook journal "));
    version.is_some_and(|version| version.parse().is_ok_and(|version: u32| version > 1))
}

fn is_over(journal: &Path) -> bool {
    File::open(journal).is_ok_and(|file| !lock::is_held_elsewhere(&file))
}

fn last_run(folder: &Path) -> Option<HashMap<String, Entry>> {
    let (_, path) = journals(folder).into_iter().rfind(|(_, path)| is_over(path))?;
    read(&path).or_else(|| {
        let why = if is_newer(&path) { "from a newer playbook" } else { "damaged" };
        tracing::warn!("{} is {why}, so it is not used", path.display());
        None
    })
}

fn create(folder: &Path, carried: &HashMap<String, Entry>) -> io::Result<File> {
    let older = journals(folder);
    if older.is_empty() {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .map_err(|error| io::Error::other(format!("{}: {error}", folder.display())))?;
        folder.parent().into_iter().for_each(|all| folders::remove_old(all, MAX_AGE));
    }
    // A run that is killed at once must not cost the results of the one before.
    let text: String = [HEADER.into()]
        .into_iter()
        .chain(carried.iter().map(|(key, entry)| line(key, Some(entry.clone()))))
        .collect();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    let file = publish(
        &folder.join(format!(
            "{}.journal",
            older.last().map_or(now, |(newest, _)| now.max(newest + 1))
        )),
        &text,
    )?;
    // In batches, so that most runs remove nothing.
    if older.len() >= 2 * MAX_JOURNALS {
        for (_, path) in older
            .iter()
            .rev()
            .skip(MAX_JOURNALS)
            .filter(|(_, path)| is_over(path) && !is_newer(path))
        {
            let _ = fs::remove_file(path);
        }
        folders::remove_old(folder, MAX_AGE);
    }
    Ok(file)
}

/// Makes a file that is whole, and locked, from the moment that it has its name.
fn publish(path: &Path, text: &str) -> io::Result<File> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    // Not every file system has locks. Without, a run that is going on counts as over.
    let _ = lock::hold(file.as_file());
    file.write_all(text.as_bytes())?;
    Ok(file.persist(path)?)
}
