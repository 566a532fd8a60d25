//! Lists the files of a task, and sorts them into the packs of the run.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use playbook_agent::backends::ssh::listing::{Listing, stamp};
use playbook_format::pattern::Ignore;
use playbook_protocol::{Digest, Failure, Piece, Stamp, frame};
use playbook_system::file_tree::{LocalEntry, Walk, is_staging};
use playbook_system::run_context::RunContext;
use playbook_system::sync::{blocking, lock};
use tokio::sync::mpsc;

use super::layout::{Selection, stays_in_pod};

/// A file of this size gets a pack of its own, so that no pod reads it only to skip it.
const LARGE_FILE: u64 = 4 << 20;
/// The size at which a pack of small files is full.
const FULL_PACK: u64 = 32 << 20;
const PIECE_BYTES: u64 = 256 << 10;

/// What a run knows of the files that its pods get and hand back.
#[derive(Default)]
pub struct Workspaces {
    index: tokio::sync::Mutex<Index>,
    /// The files that pods have handed back in this run. Each has the name of its step, unless the
    /// attempt has failed.
    pub(super) returned: Mutex<HashMap<PathBuf, Option<String>>>,
}

#[derive(Default)]
struct Index {
    /// The pack that holds each version of a file.
    packs: HashMap<Stamp, Arc<Pack>>,
    /// The latest listing, with the time at which it began.
    latest: Option<(Selection, Instant, Arc<Snapshot>)>,
}

/// Versions of files that travel together.
pub struct Pack {
    /// The digest of the stamps. A later run makes the same pack of unchanged files.
    pub id: String,
    pub entries: Vec<PackEntry>,
}

#[derive(Clone)]
pub struct PackEntry {
    pub path: PathBuf,
    stamp: Stamp,
    metadata: Metadata,
}

/// The files of a selection at one time.
pub struct Snapshot {
    pub(super) stamps: HashMap<PathBuf, Stamp>,
    pub(super) packs: Vec<Arc<Pack>>,
}

impl Workspaces {
    /// The files of `selection` as they were at some time after `since`. Tasks that wait together
    /// share one listing.
    pub async fn snapshot(
        &self,
        selection: &Selection,
        since: Instant,
        run: &RunContext,
    ) -> Result<Arc<Snapshot>, Failure> {
        let mut index = self.index.lock().await;
        if let Some((listed, began, snapshot)) = &index.latest
            && listed == selection
            && *began > since
        {
            return Ok(Arc::clone(snapshot));
        }
        let began = Instant::now();
        let returned = self.returned_for(selection);
        let (to_list, run) = (selection.clone(), run.clone());
        let files = blocking(move || list(&to_list, &returned, &run)).await.map_err(|failure| {
            Failure::system(format!("not all files can be sent to its pod: {failure}"))
                .hint("make the file readable, or list it in .gitignore")
        })?;
        let snapshot = Arc::new(index.pack(files));
        index.latest = Some((selection.clone(), began, Arc::clone(&snapshot)));
        Ok(snapshot)
    }

    /// The returned files that a task gets even if git ignores them: those of a failed attempt,
    /// such as a checkpoint, and those of other steps unless the task lists its `sources`.
    fn returned_for(&self, selection: &Selection) -> Vec<PathBuf> {
        let is_wanted = |maker: &Option<String>| {
            maker
                .as_ref()
                .is_none_or(|step| *step != selection.step && selection.files.sources.is_empty())
        };
        let returned = lock(&self.returned);
        returned
            .iter()
            .filter(|(_, maker)| is_wanted(maker))
            .map(|(path, _)| path.clone())
            .collect()
    }
}

fn list(
    selection: &Selection,
    returned: &[PathBuf],
    run: &RunContext,
) -> io::Result<Vec<PackEntry>> {
    let roots = &selection.files.roots;
    let Listing { mut files, errors } = Listing::of(&selection.files, run)?;
    if let Some(error) = errors.into_iter().next() {
        return Err(io::Error::other(error));
    }
    for root in &selection.whole {
        let skips = |path: &Path| stays_in_pod(path) || path.file_name().is_some_and(is_staging);
        for found in Walk::new(root.clone(), root.clone()).skipping(skips) {
            match found {
                Ok(found) => drop(files.insert(found.path, found.metadata)),
                Err(gone) if gone.source.kind() == ErrorKind::NotFound => {}
                Err(unreadable) => return Err(unreadable.source),
            }
        }
    }
    for path in returned.iter().filter(|path| roots.iter().any(|root| path.starts_with(root))) {
        files.extend(LocalEntry::at(path, path).ok().flatten().map(|it| (it.path, it.metadata)));
    }
    let ignore = Ignore::new(selection.ignore.iter().map(String::as_str))
        .map_err(|(_, why)| io::Error::other(why))?;
    let is_left_out = |path: &PathBuf| {
        let name = roots.first().and_then(|base| path.strip_prefix(base).ok());
        selection.files.withheld.contains(path) || name.is_some_and(|name| ignore.excludes(name))
    };
    let kept = files.into_iter().filter(|(path, _)| !is_left_out(path));
    Ok(kept
        .map(|(path, metadata)| PackEntry { stamp: stamp(&path, &metadata), path, metadata })
        .collect())
}

impl Index {
    /// Makes packs of the files that are in none yet.
    fn pack(&mut self, files: Vec<PackEntry>) -> Snapshot {
        let stamps: HashMap<_, _> = files.iter().map(|it| (it.path.clone(), it.stamp)).collect();
        let mut small = Vec::new();
        let mut small_bytes = 0;
        for entry in files {
            if self.packs.contains_key(&entry.stamp) {
                continue;
            }
            if entry.size() >= LARGE_FILE {
                self.add(vec![entry]);
                continue;
            }
            small_bytes += entry.size();
            small.push(entry);
            if small_bytes >= FULL_PACK {
                self.add(std::mem::take(&mut small));
                small_bytes = 0;
            }
        }
        self.add(small);
        let used: BTreeMap<_, _> =
            stamps.values().map(|stamp| &self.packs[stamp]).map(|pack| (&pack.id, pack)).collect();
        Snapshot { packs: used.into_values().cloned().collect(), stamps }
    }

    fn add(&mut self, entries: Vec<PackEntry>) {
        let stamps: Vec<_> = entries.iter().map(|entry| entry.stamp).collect();
        let pack = Arc::new(Pack { id: Digest::of(stamps.as_flattened()).to_string(), entries });
        self.packs.extend(stamps.into_iter().map(|stamp| (stamp, Arc::clone(&pack))));
    }
}

impl Snapshot {
    fn has(&self, entry: &PackEntry) -> bool {
        self.stamps.get(&entry.path) == Some(&entry.stamp)
    }

    /// The entries of `pack` that belong to this snapshot.
    pub(super) fn wanted(&self, pack: &Pack) -> Vec<PackEntry> {
        pack.entries.iter().filter(|entry| self.has(entry)).cloned().collect()
    }

    /// The paths of the other entries of `pack`.
    pub(super) fn skipped(&self, pack: &Pack) -> Vec<OsString> {
        let others = pack.entries.iter().filter(|entry| !self.has(entry));
        others.map(|entry| entry.path.clone().into()).collect()
    }
}

impl PackEntry {
    pub fn is_file(&self) -> bool {
        self.metadata.is_file()
    }

    pub fn size(&self) -> u64 {
        if self.is_file() { self.metadata.len() } else { 0 }
    }

    /// Calls `emit` with each piece. A file that has gone since it was listed has none.
    fn read(&self, mut emit: impl FnMut(&Piece) -> io::Result<()>) -> io::Result<()> {
        // A file may have become a link since it was listed, and that link must not be followed.
        let found = if self.metadata.is_dir() {
            let (path, metadata) = (self.path.clone(), self.metadata.clone());
            Ok(Some(LocalEntry { name: path.clone(), path, metadata }))
        } else {
            LocalEntry::at(&self.path, &self.path)
        };
        match found.and_then(|found| found.as_ref().map(LocalEntry::open).transpose()) {
            Ok(Some(reader)) => reader.pieces(PIECE_BYTES).try_for_each(|piece| emit(&piece?)),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}

/// Encodes `entries` as frames of pieces on another thread, in parts of about `part_bytes`.
pub fn encode(entries: Vec<PackEntry>, part_bytes: usize) -> mpsc::Receiver<io::Result<Bytes>> {
    let (sender, parts) = mpsc::channel(1);
    tokio::task::spawn_blocking(move || {
        let mut part = Vec::new();
        let mut emit = |piece: &Piece| {
            part.extend(frame::encode(piece)?);
            if part.len() < part_bytes && !matches!(piece, Piece::End) {
                return Ok(());
            }
            let full = std::mem::take(&mut part).into();
            sender.blocking_send(Ok(full)).map_err(|_| ErrorKind::BrokenPipe.into())
        };
        let read = entries.iter().try_for_each(|entry| entry.read(&mut emit));
        if let Err(error) = read.and_then(|()| emit(&Piece::End)) {
            let _ = sender.blocking_send(Err(error));
        }
    });
    parts
}
