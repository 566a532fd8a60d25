//! Keeps the copy of a driver's workspace. Beside its `tree` stands a list of what was sent, so that
//! nothing is sent twice, and nothing that a step made here is taken for a leftover.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::io::{BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use fs_err as fs;
use playbook_format::paths::resolve;
use playbook_format::pattern::Search;
use playbook_protocol::{
    Event, Looks, Mirror, MirrorAnswer, MirrorWork, Outcome, Piece, Stamp, Update, Value, frame,
};
use playbook_system::channel::Link;
use playbook_system::sync::{blocking, lock};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::artifacts;

pub const TREE: &str = "tree";

/// Frames of `Record`. A later one replaces an earlier one of its path.
const LIST: &str = "sent";

#[derive(Serialize, Deserialize)]
struct Record {
    path: OsString,
    /// The original's stamp, and how the copy looked. `None` once it is removed.
    state: Option<(Stamp, Looks)>,
}

/// Something of the copy that is not as it was sent.
struct Change {
    /// From the working directory.
    name: PathBuf,
    path: PathBuf,
    looks: Looks,
}

/// Holds the file whose parts are still arriving.
#[derive(Default)]
pub struct Mirrors(Option<(OsString, NamedTempFile)>);

pub async fn run(mirrors: &Arc<Mutex<Mirrors>>, mirror: &Mirror, link: &Link) -> Outcome {
    let (mirrors, Mirror { root, work }) = (Arc::clone(mirrors), mirror.clone());
    let (mut answer, changes) = blocking(move || {
        // Two runs from one folder take turns, where the file system has locks.
        let _turn = File::open(&root).inspect(|root| drop(root.lock()));
        let nothing = MirrorAnswer::default();
        Ok(match work {
            MirrorWork::Offer { stamps, repairs } => (offer(&root, &stamps, repairs)?, None),
            MirrorWork::Apply(updates) => {
                lock(&mirrors).apply_all(&root, updates).map(|()| (nothing, None))?
            }
            MirrorWork::Collect { base, globs } => (nothing, Some(changes(&root, &base, &globs)?)),
        })
    })
    .await?;
    if let Some(changes) = changes {
        for Change { name, path, looks } in changes {
            match artifacts::send(&path, &name, link).await {
                // Another step's temporary file.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                sent => sent.map(|_| answer.collected.push((name.into(), looks)))?,
            }
        }
        link.emit(Event::Artifact(Piece::End));
    }
    Ok(Value::Text(serde_json::to_string(&answer).map_err(io::Error::other)?))
}

impl Mirrors {
    fn apply_all(&mut self, root: &Path, updates: Vec<(OsString, Update)>) -> io::Result<()> {
        let mut list = fs::OpenOptions::new().create(true).append(true).open(root.join(LIST))?;
        for (path, update) in updates {
            if let Some(record) = self.apply(root, path, update)? {
                list.write_all(&frame::encode(&record)?)?;
            }
        }
        Ok(())
    }

    fn apply(&mut self, root: &Path, path: OsString, update: Update) -> io::Result<Option<Record>> {
        let place = place(root, &path);
        let is_behind_link =
            || place.ancestors().skip(1).take_while(|above| *above != root).any(Path::is_symlink);
        let mut parts = || match self.0.take().filter(|(own, _)| *own == path) {
            Some((_, file)) => Ok(file),
            None => NamedTempFile::new_in(root),
        };
        let stamp = match update {
            Update::Part(bytes) => {
                let mut file = parts()?;
                file.write_all(&bytes)?;
                self.0 = Some((path, file));
                return Ok(None);
            }
            Update::File { stamp, mode, modified: (seconds, nanos) } => {
                let (file, since) = (
                    parts()?,
                    Duration::new(seconds.try_into().unwrap_or(0), nanos.try_into().unwrap_or(0)),
                );
                file.as_file().set_permissions(Permissions::from_mode(mode & 0o777))?;
                file.as_file().set_modified(UNIX_EPOCH + since)?;
                clear(root, &place)?;
                fs::rename(file.path(), &place)?;
                Some(stamp)
            }
            Update::Folder(stamp) => make_folder(root, &place).map(|()| Some(stamp))?,
            Update::Link(stamp, target) => {
                clear(root, &place)?;
                let _ = fs::remove_file(&place);
                fs::os::unix::fs::symlink(target, &place).map(|()| Some(stamp))?
            }
            Update::Adopt(stamp, then) => {
                return Ok(Some(Record { path, state: Some((stamp, then)) }));
            }
            Update::Remove if is_behind_link() => None,
            // A folder stays if a step has put something into it.
            Update::Remove => {
                place.parent().map(make_writable);
                fs::remove_file(&place).or_else(|_| fs::remove_dir(&place)).ok().and(None)
            }
        };
        Ok(Some(Record { state: stamp.zip(looks(&place)), path }))
    }
}

fn offer(root: &Path, stamps: &[Stamp], repairs: bool) -> io::Result<MirrorAnswer> {
    let sent = recorded(root);
    if repairs {
        let records = sent.iter().map(|(path, state)| {
            frame::encode(&Record { path: path.clone(), state: Some(*state) })
        });
        let mut list = NamedTempFile::new_in(root)?;
        list.write_all(&records.collect::<io::Result<Vec<_>>>()?.concat())?;
        list.persist(root.join(LIST))?;
    }
    let (offered, mut present, mut answer) =
        (stamps.iter().collect::<HashSet<_>>(), HashSet::new(), MirrorAnswer::default());
    for (path, (stamp, then)) in sent {
        if !offered.contains(&stamp) {
            answer.others.push((path, stamp));
        } else if !repairs || looks(&place(root, &path)) == Some(then) {
            present.insert(stamp);
        }
    }
    answer.lacking = (0..stamps.len()).filter(|index| !present.contains(&stamps[*index])).collect();
    Ok(answer)
}

fn recorded(root: &Path) -> BTreeMap<OsString, (Stamp, Looks)> {
    let mut sent = BTreeMap::new();
    if let Ok(mut list) = File::open(root.join(LIST)).map(BufReader::new) {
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

fn changes(root: &Path, base: &Path, globs: &[String]) -> io::Result<Vec<Change>> {
    let (sent, top) = (recorded(root), place(root, &base.into()));
    let mut pending = Vec::new();
    for glob in globs {
        for name in Search::matches(&top, glob)? {
            // Inside the copy, a link and what it leads to each keep their own place.
            let (path, real) = (top.join(&name), resolve(&top.join(&name)));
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
    while let Some((name, path)) = pending.pop() {
        let Some(looks) = looks(&path) else { continue };
        if looks.0 == libc::S_IFDIR {
            for entry in fs::read_dir(&path)? {
                let entry = entry?;
                pending.push((name.join(entry.file_name()), entry.path()));
            }
        }
        let name: PathBuf = name.components().filter(|part| *part != Component::CurDir).collect();
        if sent.get(base.join(&name).as_os_str()).is_none_or(|(_, then)| *then != looks) {
            changed.insert(name.clone(), Change { name, path, looks });
        }
    }
    Ok(changed.into_values().collect())
}

fn place(root: &Path, original: &OsString) -> PathBuf {
    root.join(TREE).join(Path::new(original).strip_prefix("/").unwrap_or(original.as_ref()))
}

fn looks(place: &Path) -> Option<Looks> {
    let now = place.symlink_metadata().ok()?;
    Some(if now.is_dir() {
        (libc::S_IFDIR, 0, 0, 0)
    } else {
        (now.mode(), now.size(), now.mtime(), now.mtime_nsec())
    })
}

/// Makes room for a file or link.
fn clear(root: &Path, place: &Path) -> io::Result<()> {
    make_folder(root, place.parent().unwrap_or(root))?;
    if place.symlink_metadata().is_ok_and(|old| old.is_dir()) {
        fs::remove_dir_all(place)
    } else {
        Ok(())
    }
}

/// A link that a step has put on the way is replaced, and never followed.
fn make_folder(root: &Path, folder: &Path) -> io::Result<()> {
    let way: Vec<_> = folder.ancestors().take_while(|above| *above != root).collect();
    for folder in way.into_iter().rev() {
        if !make_writable(folder) {
            let _ = fs::remove_file(folder);
            fs::create_dir(folder)?;
        }
    }
    Ok(())
}

/// Returns whether it is a folder.
fn make_writable(folder: &Path) -> bool {
    let mode = folder.symlink_metadata().ok().filter(Metadata::is_dir).map(|about| about.mode());
    if let Some(mode) = mode.filter(|mode| mode & 0o700 != 0o700) {
        let _ = fs::set_permissions(folder, Permissions::from_mode(mode | 0o700));
    }
    mode.is_some()
}
