//! The folder of environments. An environment is made in place, since its programs hold their own
//! paths, and counts as made only once it has its record.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use playbook_protocol::{EnvironmentRequest, Failure, Level, MadeEnvironment};
use playbook_system::channel::JobLink;
use playbook_system::folders;
use playbook_system::run_context::RunContext;
use serde::{Deserialize, Serialize};

use super::installed;

/// The folder's name ends in the version of the layout.
const FOLDER: &str = "environments-1";
const RECORD: &str = "ready.json";
/// Holds a file for each request that was resolved, with the id of its environment.
const REQUESTS: &str = "requests";
const LOCKS: &str = "locks";
/// Holds the tools' temporary files.
const DRAFTS: &str = "drafts";
const LOCK_POLL: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
struct Record {
    made: MadeEnvironment,
    /// What `installed::outline` gave when the environment was made.
    outline: Vec<String>,
}

type TryLock = fn(&File) -> Result<(), TryLockError>;

pub struct Store(PathBuf);

impl Store {
    /// The time after which an environment that no run has used may be removed.
    pub const MAX_UNUSED: Duration = Duration::from_hours(30 * 24);

    pub fn of_user(run: &RunContext) -> Option<Self> {
        Some(Self(folders::cache(run)?.join(FOLDER)))
    }

    pub(super) fn of(request: &EnvironmentRequest, run: &RunContext) -> Result<Self, Failure> {
        let given = request.root.as_ref().map(|root| Self(root.join(FOLDER)));
        given.or_else(|| Self::of_user(run)).ok_or_else(|| {
            Failure::system("there is no home folder to keep environments in")
                .hint("set XDG_CACHE_HOME")
        })
    }

    /// The environment that the request `key` last led to, and the lock that marks it as in use.
    /// A store that cannot be written has no locks.
    pub(super) fn recall(&self, key: &str) -> Option<(MadeEnvironment, Option<File>)> {
        let id = fs::read_to_string(self.0.join(REQUESTS).join(key)).ok()?;
        let in_use = match self.try_lock(&format!("{id}.use"), File::try_lock_shared) {
            Ok(file) => Some(file?),
            Err(_) => None,
        };
        let made = self.read(&id)?;
        if let Some(file) = &in_use {
            let _ = file.set_modified(SystemTime::now());
        }
        Some((made, in_use))
    }

    pub(super) fn remember(&self, keys: [&String; 2], id: &str) -> io::Result<()> {
        let folder = self.create(REQUESTS)?;
        keys.into_iter().try_for_each(|key| replace(&folder, key, id.as_bytes()))
    }

    /// Returns `None` unless the environment is whole, with the packages and the Python that it
    /// was made with.
    pub(super) fn read(&self, id: &str) -> Option<MadeEnvironment> {
        let folder = self.0.join(id);
        let Record { made, outline } =
            serde_json::from_slice(&fs::read(folder.join(RECORD)).ok()?).ok()?;
        // A copy of the cache still has the paths of the original.
        let prefix = &made.activation.prefix;
        let is_here = prefix.starts_with(folder.canonicalize().ok()?);
        (is_here && installed::outline(prefix) == outline).then_some(made)
    }

    /// Removes what an interrupted attempt has left, and returns the empty folder of `id`.
    pub(super) fn clear(&self, id: &str) -> io::Result<PathBuf> {
        remove(&self.0.join(id))?;
        fs_err::canonicalize(self.create(id)?)
    }

    pub(super) fn publish(&self, id: &str, made: MadeEnvironment) -> io::Result<MadeEnvironment> {
        let record = Record { outline: installed::outline(&made.activation.prefix), made };
        replace(&self.0.join(id), RECORD, &serde_json::to_vec(&record)?)?;
        Ok(record.made)
    }

    /// A temporary folder for the holder of the turn of `key`.
    pub(super) fn draft(&self, key: &str) -> io::Result<tempfile::TempDir> {
        tempfile::Builder::new().prefix(&format!("{key}.")).tempdir_in(self.create(DRAFTS)?)
    }

    /// Waits until no one else works on the request or the environment `name`.
    pub(super) async fn take_turn(&self, name: &str, link: &JobLink) -> Result<File, Failure> {
        self.lock(&format!("{name}.make"), File::try_lock, link).await
    }

    pub(super) async fn start_using(&self, id: &str, link: &JobLink) -> Result<File, Failure> {
        let file = self.lock(&format!("{id}.use"), File::try_lock_shared, link).await?;
        file.set_modified(SystemTime::now())?;
        Ok(file)
    }

    async fn lock(&self, name: &str, try_lock: TryLock, link: &JobLink) -> Result<File, Failure> {
        let unusable = |error: io::Error| {
            Failure::system(format!("cannot keep environments in {}: {error}", self.0.display()))
                .hint("set XDG_CACHE_HOME to a folder that you can write to, and that has locks")
        };
        self.create(LOCKS).map_err(unusable)?;
        let mut has_told = false;
        link.unless_signalled(async {
            loop {
                if let Some(file) = self.try_lock(name, try_lock).map_err(unusable)? {
                    return Ok(file);
                } else if !std::mem::replace(&mut has_told, true) {
                    link.log(Level::Info, "Waiting for another run, which makes this environment");
                }
                tokio::time::sleep(LOCK_POLL).await;
            }
        })
        .await
    }

    /// Returns `None` if the lock is taken, or if its file has just been removed.
    fn try_lock(&self, name: &str, try_lock: TryLock) -> io::Result<Option<File>> {
        let path = self.0.join(LOCKS).join(name);
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
        match try_lock(&file) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        let inode = file.metadata()?.ino();
        Ok(path.metadata().is_ok_and(|now| now.ino() == inode).then_some(file))
    }

    fn create(&self, name: &str) -> io::Result<PathBuf> {
        let folder = self.0.join(name);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        Ok(folder)
    }

    pub(super) fn remove_old(&self) {
        let _ = self.prune(Self::MAX_UNUSED);
    }

    /// Removes the environments that are half-made, or that no run has used for `max_unused`.
    /// Those in use stay. Returns the size of each removed environment.
    pub fn prune(&self, max_unused: Duration) -> io::Result<Vec<u64>> {
        let mut sizes = Vec::new();
        for id in installed::names_in(&self.0) {
            if [REQUESTS, LOCKS, DRAFTS].contains(&id.as_str()) {
                continue;
            }
            let folder = self.0.join(&id);
            let name = format!("{id}.use");
            let path = self.create(LOCKS)?.join(&name);
            let is_due = || {
                let used = path.metadata().and_then(|file| file.modified());
                let age = used.map_or(Duration::MAX, |time| time.elapsed().unwrap_or_default());
                age >= max_unused || !folder.join(RECORD).exists()
            };
            if is_due()
                && let Some(_unused) = self.try_lock(&name, File::try_lock)?
            {
                sizes.push(size_of_tree(&folder));
                remove(&folder)?;
                fs_err::remove_file(&path)?;
            }
        }
        for name in installed::names_in(&self.0.join(LOCKS)) {
            let Some(key) = name.strip_suffix("make") else { continue };
            let Some(_idle) = self.try_lock(&name, File::try_lock)? else { continue };
            let drafts = self.0.join(DRAFTS);
            for draft in installed::names_in(&drafts).iter().filter(|it| it.starts_with(key)) {
                remove(&drafts.join(draft))?;
            }
            fs_err::remove_file(self.0.join(LOCKS).join(&name))?;
        }
        let requests = self.0.join(REQUESTS);
        for file in installed::names_in(&requests).iter().map(|key| requests.join(key)) {
            if fs::read_to_string(&file).is_ok_and(|id| !self.0.join(id).exists()) {
                let _ = fs::remove_file(file);
            }
        }
        Ok(sizes)
    }
}

/// Removes the record first, so that an interrupted removal leaves nothing that counts as made.
fn remove(folder: &Path) -> io::Result<()> {
    let unless_absent = |removed: io::Result<()>| match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    };
    unless_absent(fs_err::remove_file(folder.join(RECORD)))?;
    unless_absent(fs_err::remove_dir_all(folder))
}

fn replace(folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    let mut draft = playbook_system::draft::new_in(folder)?;
    draft.write_all(bytes)?;
    Ok(draft.persist(folder.join(name)).map(drop)?)
}

fn size_of_tree(folder: &Path) -> u64 {
    let entries = ignore::WalkBuilder::new(folder).standard_filters(false).build().flatten();
    entries.filter_map(|entry| entry.metadata().ok()).map(|file| file.len()).sum()
}
