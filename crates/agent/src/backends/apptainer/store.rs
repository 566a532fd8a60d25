//! The folder of converted images, which the runs of a user share, also across a cluster's nodes.
//!
//! Whatever has its final name is complete: it is made under another name, and then renamed.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use playbook_protocol::{Digest, Failure, Level};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::{is_staging, remove_tree};
use playbook_system::run_context::RunContext;
use playbook_system::{folders, lock};

/// The folder's name ends in the version of the format.
const FOLDER: &str = "apptainer-1";
pub(super) const MAX_UNUSED: Duration = Duration::from_hours(30 * 24);
const LOCK_POLL: Duration = Duration::from_millis(100);

/// The converted images of this user.
#[derive(Clone)]
pub struct ImageStore(PathBuf);

/// The folder of one image in the store. The folder need not exist.
pub(super) struct Entry(PathBuf);

impl ImageStore {
    pub fn of(run: &RunContext) -> Result<Self, Failure> {
        let cache = folders::cache(run).ok_or_else(|| {
            Failure::system("there is no home folder to keep images in").hint("set XDG_CACHE_HOME")
        })?;
        Ok(Self(cache.join(FOLDER)))
    }

    pub(super) fn entry(&self, id: Digest) -> Entry {
        Entry(self.0.join("images").join(id.to_string()))
    }

    pub(super) fn environments(&self) -> PathBuf {
        self.0.join("environments")
    }

    /// The id that `record` has stored under `name`.
    pub(super) fn recall(&self, name: &str) -> Option<Digest> {
        Digest::parse(&fs::read_to_string(self.name_file(name)).ok()?)
    }

    pub(super) fn record(&self, name: &str, id: Digest) -> io::Result<()> {
        if self.recall(name) == Some(id) {
            return Ok(());
        }
        write_whole(&self.name_file(name), id.to_string().as_bytes())
    }

    fn name_file(&self, name: &str) -> PathBuf {
        self.0.join("names").join(Digest::of(name.as_bytes()).to_string())
    }

    /// Removes the images that no step has used for `MAX_UNUSED`, and returns their number.
    pub fn prune(&self) -> usize {
        let entries = fs::read_dir(self.0.join("images")).into_iter().flatten().flatten();
        entries.filter(|entry| Entry(entry.path()).remove_if_unused().unwrap_or(false)).count()
    }
}

impl Entry {
    pub fn folder(&self) -> &Path {
        &self.0
    }

    /// The download from a registry, which is removed once it is converted.
    pub fn layout(&self) -> PathBuf {
        self.0.join("layout")
    }

    /// The image's configuration in OCI's format. It is written once the download is complete.
    pub fn config(&self) -> PathBuf {
        self.0.join("config.json")
    }

    pub fn sif(&self) -> PathBuf {
        self.0.join("image.sif")
    }

    pub fn sandbox(&self) -> PathBuf {
        self.0.join("sandbox")
    }

    /// Whether the image can be run, or converted, without its registry.
    pub fn is_downloaded(&self) -> bool {
        self.config().exists()
            && [self.layout(), self.sif(), self.sandbox()].iter().any(|path| path.exists())
    }

    /// Keeps `prune` from removing the image.
    pub fn mark_used(&self) {
        let _ = File::open(self.lock_path()).and_then(|file| file.set_modified(SystemTime::now()));
    }

    /// Waits until no other task or run works on the image `name`, and removes what a killed one has
    /// left. The lock is on a file, so that it also holds between machines, and ends with that file.
    pub async fn lock(&self, name: &str, link: &JobLink) -> Result<File, Failure> {
        create_folder(&self.0)?;
        let mut has_waited = false;
        let file = loop {
            if let Some(file) = self.try_lock().map_err(|error| {
                Failure::system(format!("cannot lock {}: {error}", self.lock_path().display()))
                    .hint("set XDG_CACHE_HOME to a folder that you can write to and lock files in")
            })? {
                break file;
            }
            if !std::mem::replace(&mut has_waited, true) {
                link.log(Level::Info, format!("Waiting for another task to prepare {name}"));
            }
            tokio::time::sleep(LOCK_POLL).await;
        };
        self.mark_used();
        for left in
            fs_err::read_dir(&self.0)?.flatten().filter(|entry| is_staging(&entry.file_name()))
        {
            let _ = remove_tree(&left.path());
        }
        Ok(file)
    }

    /// The lock's file stays for good, since a waiting run may have opened it.
    fn lock_path(&self) -> PathBuf {
        self.0.join("lock")
    }

    fn try_lock(&self) -> io::Result<Option<File>> {
        let file = File::options().append(true).create(true).open(self.lock_path())?;
        match lock::hold_open(&file) {
            Ok(()) => Ok(Some(file)),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn remove_if_unused(&self) -> io::Result<bool> {
        let age = self.lock_path().metadata()?.modified()?.elapsed();
        if !age.is_ok_and(|age| age > MAX_UNUSED) {
            return Ok(false);
        }
        let Some(_lock) = self.try_lock()? else { return Ok(false) };
        let removed = self.0.join(format!("{}removed", playbook_system::file_tree::STAGING));
        let parts = [self.config(), self.sandbox(), self.sif(), self.layout()];
        let parts: Vec<_> = parts.into_iter().filter(|part| part.exists()).collect();
        fs::create_dir_all(&removed)?;
        // A kill must not leave half a sandbox under its name.
        for (number, part) in parts.iter().enumerate() {
            fs::rename(part, removed.join(number.to_string()))?;
        }
        remove_tree(&removed)?;
        Ok(!parts.is_empty())
    }
}

/// Writes a file so that no reader sees a part of it.
pub(super) fn write_whole(path: &Path, contents: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    create_folder(folder)?;
    let mut file = playbook_system::draft::new_in(folder)?;
    file.write_all(contents)?;
    file.as_file().sync_data()?;
    Ok(file.persist(path).map(drop)?)
}

/// An image may be private, so other users cannot enter the store.
pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot create {}: {error}", folder.display()))
    })
}
