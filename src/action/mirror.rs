//! Keeps the copy of a driver's workspace. Beside its `tree` stands a list of what was sent, so that
//! nothing is sent twice, and nothing that a step made here is taken for a leftover.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use fs_err as fs;
use playbook_wire::{Mirror, MirrorWork, Stamp, Update, Value, frame};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

pub const TREE: &str = "tree";

/// Frames of `Record`. A later one replaces an earlier one of its path.
const LIST: &str = "sent";

#[derive(Serialize, Deserialize)]
struct Record {
    path: OsString,
    /// The original's stamp, and how the copy looked. `None` once it is removed.
    state: Option<(Stamp, Looks)>,
}

/// Its mode, and unless it is a folder its size and time.
type Looks = (u32, u64, i64, i64);

/// Holds the file whose parts are still arriving.
#[derive(Default)]
pub struct Mirrors(Option<(OsString, NamedTempFile)>);

impl Mirrors {
    pub fn work(&mut self, Mirror { root, work }: Mirror) -> io::Result<Value> {
        // Two runs from one folder take turns, where the file system has locks.
        let _turn = File::open(&root).inspect(|root| drop(root.lock()));
        match work {
            MirrorWork::Offer { stamps, repairs } => offer(&root, &stamps, repairs),
            MirrorWork::Apply(updates) => {
                let mut list =
                    fs::OpenOptions::new().create(true).append(true).open(root.join(LIST))?;
                for (path, update) in updates {
                    if let Some(record) = self.apply(&root, path, update)? {
                        list.write_all(&frame::encode(&record)?)?;
                    }
                }
                Ok(Value::Null)
            }
        }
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
                file.persist(&place)?;
                Some(stamp)
            }
            Update::Folder(stamp) => make_folder(root, &place).map(|()| Some(stamp))?,
            Update::Link(stamp, target) => {
                clear(root, &place)?;
                let _ = fs::remove_file(&place);
                fs::os::unix::fs::symlink(target, &place).map(|()| Some(stamp))?
            }
            Update::Adopt(stamp) => Some(stamp),
            Update::Remove if is_behind_link() => None,
            // A folder stays if a step has put something into it.
            Update::Remove => {
                fs::remove_file(&place).or_else(|_| fs::remove_dir(&place)).ok().and(None)
            }
        };
        Ok(Some(Record { state: stamp.zip(looks(&place)), path }))
    }
}

fn offer(root: &Path, stamps: &[Stamp], repairs: bool) -> io::Result<Value> {
    let mut sent = BTreeMap::new();
    if let Ok(mut list) = File::open(root.join(LIST)).map(BufReader::new) {
        // What follows a damaged record is sent again.
        while let Ok(Some(Record { path, state })) = frame::read(&mut list) {
            sent.insert(path, state);
        }
    }
    sent.retain(|_, state| state.is_some());
    if repairs {
        let records = sent
            .iter()
            .map(|(path, state)| frame::encode(&Record { path: path.clone(), state: *state }));
        let mut list = NamedTempFile::new_in(root)?;
        list.write_all(&records.collect::<io::Result<Vec<_>>>()?.concat())?;
        list.persist(root.join(LIST))?;
    }
    let (offered, mut present, mut others) =
        (stamps.iter().collect::<HashSet<_>>(), HashSet::new(), Vec::new());
    for (path, (stamp, then)) in sent.iter().filter_map(|(path, state)| Some((path, (*state)?))) {
        if !offered.contains(&stamp) {
            others.push(Value::Text(path.to_string_lossy().into()));
        } else if !repairs || looks(&place(root, path)) == Some(then) {
            present.insert(stamp);
        }
    }
    let lacking = stamps
        .iter()
        .zip(0..)
        .filter(|(stamp, _)| !present.contains(*stamp))
        .map(|(_, index)| Value::Int(index));
    Ok(Value::List(vec![Value::List(lacking.collect()), Value::List(others)]))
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
    for folder in way
        .into_iter()
        .rev()
        .filter(|folder| !folder.symlink_metadata().is_ok_and(|old| old.is_dir()))
    {
        let _ = fs::remove_file(folder);
        fs::create_dir(folder)?;
    }
    Ok(())
}
