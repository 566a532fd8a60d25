//! Keeps the remote copy of a driver's workspace. Beside the copy stands a list of what was sent,
//! so that nothing is sent twice, and no file that a step created is taken for a leftover.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::io::{BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};

use fs_err as fs;
use playbook_format::paths::resolve;
use playbook_format::pattern::Search;
use playbook_protocol::{
    Collected, EntryKind, FileStat, JobEvent, Mirror, MirrorAnswer, MirrorWork, Outcome, Piece,
    Stamp, Update, Value, frame,
};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::{self, LocalEntry, Replacement, Walk, remove_entry};
use playbook_system::sync::{blocking, lock};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

/// The folder under a mirror's root that holds the copied files.
pub const TREE: &str = "tree";

/// The file that lists what was sent, as frames of `Record`. A later record replaces an earlier one
/// for the same path.
const SENT_LIST: &str = "sent";

#[derive(Serialize, Deserialize)]
struct Record {
    path: OsString,
    /// The original's stamp, and the copy's stat when it was written. `None` once the file is
    /// removed.
    state: Option<(Stamp, FileStat)>,
}

/// An entry of the copy that is not as it was sent.
pub struct Change {
    /// The path relative to the working directory.
    pub name: PathBuf,
    pub path: PathBuf,
    pub stat: FileStat,
    /// The version of the original that the copy last had, if any.
    pub sent: Option<Stamp>,
}

/// Holds the entry whose pieces are still arriving.
#[derive(Default)]
pub struct Mirrors(Option<Replacement>);

pub async fn run(mirrors: &Arc<Mutex<Mirrors>>, mirror: &Mirror, link: &JobLink) -> Outcome {
    let mirrors = Arc::clone(mirrors);
    let Mirror { root, work } = mirror.clone();
    let (mut answer, changes) = blocking(move || {
        // Two runs from one folder take turns, where the file system has locks.
        let _lock = File::open(&root).inspect(|root| drop(root.lock()));
        let nothing = MirrorAnswer::default();
        Ok(match work {
            MirrorWork::Offer { stamps, repairs } => (offer(&root, &stamps, repairs)?, None),
            MirrorWork::Apply(updates) => {
                lock(&mirrors).apply_all(&root, updates).map(|()| (nothing, None))?
            }
            MirrorWork::Find(stamps) => {
                let mut versions = versions_of(&recorded(&root), &stamps);
                versions.retain(|(path, _)| stat_at(&copy_path(&root, path)).is_some());
                (MirrorAnswer { versions, ..nothing }, None)
            }
            MirrorWork::Collect { base, globs, found } => {
                let sent = recorded(&root);
                let changes = changes_since(&sent, &root, &base, &globs)?;
                let versions = forget_removed(&root, versions_of(&sent, &found))?;
                (MirrorAnswer { versions, ..nothing }, Some(changes))
            }
        })
    })
    .await?;
    if let Some(changes) = changes {
        for Change { name, path, stat, sent } in changes {
            match send(&path, &name, link).await {
                // A file that has vanished was another step's temporary file.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error.into()),
                Ok(()) => answer.collected.push(Collected { name: name.into(), stat, sent }),
            }
        }
        link.emit(JobEvent::Artifact(Piece::End));
    }
    Ok(Value::Text(serde_json::to_string(&answer).map_err(io::Error::other)?))
}

/// The paths that were sent with one of `stamps`.
fn versions_of(
    sent: &BTreeMap<OsString, (Stamp, FileStat)>,
    stamps: &[Stamp],
) -> Vec<(OsString, Stamp)> {
    let stamps: HashSet<_> = stamps.iter().collect();
    let wanted = sent.iter().filter(|(_, (stamp, _))| stamps.contains(stamp));
    wanted.map(|(path, (stamp, _))| (path.clone(), *stamp)).collect()
}

/// Returns those of `versions` that a step has removed, and takes them off the list. The removal of
/// their originals then cannot reach a file that another step is writing in their place.
fn forget_removed(
    root: &Path,
    mut versions: Vec<(OsString, Stamp)>,
) -> io::Result<Vec<(OsString, Stamp)>> {
    versions.retain(|(path, _)| {
        let metadata = copy_path(root, path).symlink_metadata();
        metadata.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    });
    let mut list = open_list(root)?;
    for (path, _) in &versions {
        list.write_all(&frame::encode(&Record { path: path.clone(), state: None })?)?;
    }
    Ok(versions)
}

fn open_list(root: &Path) -> io::Result<fs::File> {
    fs::OpenOptions::new().create(true).append(true).open(root.join(SENT_LIST))
}

/// Sends one entry. Reads its metadata again, since another step may have changed it after the
/// walk.
async fn send(path: &Path, name: &Path, link: &JobLink) -> io::Result<()> {
    let Some(found) = LocalEntry::at(path, name)? else { return Ok(()) };
    found.send(link).await
}

impl Mirrors {
    pub fn apply_all(&mut self, root: &Path, updates: Vec<Update>) -> io::Result<()> {
        let mut list = open_list(root)?;
        for update in updates {
            let record = match update {
                Update::Piece(piece) => {
                    self.take(root, piece)?;
                    continue;
                }
                Update::Commit(stamp) => self.commit(root, stamp)?,
                Update::Adopt { path, stamp, copy } => Record { path, state: Some((stamp, copy)) },
                Update::Remove(path) => {
                    remove(root, &copy_path(root, &path));
                    Record { path, state: None }
                }
            };
            list.write_all(&frame::encode(&record)?)?;
        }
        Ok(())
    }

    fn take(&mut self, root: &Path, piece: Piece) -> io::Result<()> {
        match (piece, &mut self.0) {
            (Piece::Entry(entry), arriving) => *arriving = Some(Replacement::new(entry, root)?),
            (Piece::Data(bytes), Some(arriving)) => arriving.write_all(&bytes)?,
            _ => {}
        }
        Ok(())
    }

    fn commit(&mut self, root: &Path, stamp: Stamp) -> io::Result<Record> {
        let arrived = self.0.take().ok_or(io::ErrorKind::InvalidInput)?;
        let path = arrived.entry().path.clone();
        let copy_path = copy_path(root, &path);
        let is_folder = arrived.entry().kind == EntryKind::Folder;
        make_folder(root, if is_folder { &copy_path } else { copy_path.parent().unwrap_or(root) })?;
        arrived.commit(&copy_path)?;
        Ok(Record { path, state: stat_at(&copy_path).map(|copy| (stamp, copy)) })
    }
}

pub fn offer(root: &Path, stamps: &[Stamp], repairs: bool) -> io::Result<MirrorAnswer> {
    let sent = recorded(root);
    if repairs {
        let records = sent.iter().map(|(path, state)| {
            frame::encode(&Record { path: path.clone(), state: Some(*state) })
        });
        let mut list = NamedTempFile::new_in(root)?;
        list.write_all(&records.collect::<io::Result<Vec<_>>>()?.concat())?;
        list.persist(root.join(SENT_LIST))?;
    }
    let offered: HashSet<_> = stamps.iter().collect();
    let mut present = HashSet::new();
    let mut answer = MirrorAnswer::default();
    for (path, (stamp, sent_stat)) in sent {
        if !offered.contains(&stamp) {
            answer.others.push((path, stamp));
        } else if !repairs || stat_at(&copy_path(root, &path)) == Some(sent_stat) {
            present.insert(stamp);
        }
    }
    answer.lacking = (0..stamps.len()).filter(|index| !present.contains(&stamps[*index])).collect();
    Ok(answer)
}

/// The stamp of each original that was sent, and the stat that its copy had then.
pub fn recorded(root: &Path) -> BTreeMap<OsString, (Stamp, FileStat)> {
    let mut sent = BTreeMap::new();
    if let Ok(mut list) = File::open(root.join(SENT_LIST)).map(BufReader::new) {
        // What follows a damaged record is sent again.
        while let Ok(Some(Record { path, state })) = frame::read(&mut list) {
            match state {
                Some(state) => sent.insert(path, state),
                None => sent.remove(&path),
            };
        }
    }
    sent
}

/// The entries that `globs` match in the copy of `base`, and that are not as they were sent.
pub fn changes_since(
    sent: &BTreeMap<OsString, (Stamp, FileStat)>,
    root: &Path,
    base: &Path,
    globs: &[String],
) -> io::Result<Vec<Change>> {
    let top = copy_path(root, &base.into());
    let mut pending = Vec::new();
    for glob in globs {
        for name in Search::matches(&top, glob)? {
            // Inside the copy, a link and what it leads to each keep their own place.
            let path = top.join(&name);
            let real = resolve(&path);
            match real.strip_prefix(&top) {
                Ok(own) => {
                    pending.extend(path.is_symlink().then_some((name, path)));
                    pending.push((own.to_owned(), real));
                }
                Err(_) => pending.push((name, real)),
            }
        }
    }
    let mut changed = BTreeMap::new();
    for found in pending.into_iter().rev().flat_map(|(name, path)| Walk::new(path, name)) {
        let LocalEntry { path, name, metadata } = match found {
            Ok(found) => found,
            Err(gone) if gone.source.kind() == io::ErrorKind::NotFound => continue,
            Err(unreadable) => return Err(unreadable.source),
        };
        let stat = comparable(&metadata);
        let name: PathBuf = name.components().filter(|part| *part != Component::CurDir).collect();
        let known = sent.get(base.join(&name).as_os_str());
        if known.is_none_or(|(_, sent_stat)| *sent_stat != stat) {
            let sent = known.map(|(stamp, _)| *stamp);
            changed.insert(name.clone(), Change { name, path, stat, sent });
        }
    }
    Ok(changed.into_values().collect())
}

fn copy_path(root: &Path, original: &OsString) -> PathBuf {
    root.join(TREE).join(Path::new(original).strip_prefix("/").unwrap_or(original.as_ref()))
}

pub fn stat_at(copy_path: &Path) -> Option<FileStat> {
    copy_path.symlink_metadata().ok().as_ref().map(comparable)
}

/// All folders compare as equal, since filling a folder changes its size and time.
fn comparable(metadata: &Metadata) -> FileStat {
    if metadata.is_dir() {
        FileStat { mode: libc::S_IFDIR, ..FileStat::default() }
    } else {
        file_tree::stat(metadata)
    }
}

/// Removes an entry of the copy. Nothing is removed behind a symlink, and a folder stays if a step
/// has put something into it.
fn remove(root: &Path, copy_path: &Path) {
    if !copy_path.ancestors().skip(1).take_while(|above| *above != root).any(Path::is_symlink) {
        copy_path.parent().map(make_writable);
        remove_entry(copy_path);
    }
}

/// Creates `folder` and its ancestors. A symlink that a step has put in their place is replaced,
/// and never followed.
fn make_folder(root: &Path, folder: &Path) -> io::Result<()> {
    let ancestors: Vec<_> = folder.ancestors().take_while(|above| *above != root).collect();
    for folder in ancestors.into_iter().rev() {
        if !make_writable(folder) {
            let _ = fs::remove_file(folder);
            fs::create_dir(folder)?;
        }
    }
    Ok(())
}

/// Gives the owner full access to `folder`. Returns whether the path is a folder.
fn make_writable(folder: &Path) -> bool {
    let mode =
        folder.symlink_metadata().ok().filter(Metadata::is_dir).map(|metadata| metadata.mode());
    if let Some(mode) = mode.filter(|mode| mode & 0o700 != 0o700) {
        let _ = fs::set_permissions(folder, Permissions::from_mode(mode | 0o700));
    }
    mode.is_some()
}
