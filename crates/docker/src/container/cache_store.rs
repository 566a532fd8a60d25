//! The archives of `caches`: a folder for each working directory, and a file for each key.

use std::fs::{DirBuilder, File, FileTimes};
use std::io::Seek;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use playbook_format::paths;
use playbook_protocol::Digest;
use playbook_system::folders;
use playbook_system::run_context::RunContext;
use tempfile::TempPath;
use url::form_urlencoded;

/// The folder's name ends in the version of the format.
const FOLDER: &str = "caches-1";
const MAX_UNUSED: Duration = Duration::from_hours(30 * 24);

/// A folder of cache archives.
#[derive(Clone)]
pub struct CacheStore(PathBuf);

impl CacheStore {
    pub fn at(folder: PathBuf) -> Self {
        Self(folder)
    }

    /// Returns the store of the working directory.
    pub fn here(run: &RunContext) -> io::Result<Self> {
        Self::of(Path::new(""), run)
    }

    /// Returns the store that a run in `folder` has.
    pub fn of(folder: &Path, run: &RunContext) -> io::Result<Self> {
        let cache =
            folders::cache(run).ok_or_else(|| io::Error::other("there is no home folder"))?;
        let project = Digest::of(paths::resolve(folder).as_os_str().as_encoded_bytes());
        Ok(Self(cache.join(FOLDER).join(format!("{:.32}", project.to_string()))))
    }

    /// Opens the best archive for the first of `keys` that has one: an exact match, or else the
    /// newest archive whose key starts with the wanted key.
    pub fn find(&self, keys: &[String]) -> Option<(String, File)> {
        let key_of = |path: &Path| {
            Some(
                form_urlencoded::parse(
                    path.file_name()?.to_str()?.strip_suffix(".tar")?.as_bytes(),
                )
                .next()?
                .0
                .into_owned(),
            )
        };
        let saved = entries(&self.0).filter_map(|path| {
            Some((key_of(&path)?, path.metadata().ok()?.modified().ok()?, path))
        });
        let saved: Vec<_> = saved.collect();
        let best = |wanted: &String| {
            saved
                .iter()
                .filter(|(key, ..)| key.starts_with(wanted))
                .max_by_key(|(key, time, _)| (key == wanted, time))
        };
        let (key, _, path) = keys.iter().find_map(best)?;
        let file = File::open(path).ok()?;
        let _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        Some((key.clone(), file))
    }

    /// Returns the path of the archive's first entry, or `None` if the archive is truncated.
    pub fn root_of(mut file: &File) -> Option<PathBuf> {
        let mut check = || {
            let mut root = None;
            let mut end = 0;
            for entry in tar::Archive::new(file).entries_with_seek()? {
                let entry = entry?;
                root.get_or_insert(entry.path()?.into_owned());
                end = entry.raw_file_position() + entry.size();
            }
            let length = file.metadata()?.len();
            file.rewind().map(|()| root.filter(|_| end + 1024 <= length))
        };
        check().ok().flatten()
    }

    /// Creates the file for a new archive. The file is locked while open, so that `prune` leaves
    /// it.
    pub fn temp_archive(&self) -> io::Result<(File, TempPath)> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        let (file, path) = tempfile::NamedTempFile::new_in(&self.0)?.into_parts();
        let _ = file.try_lock();
        Ok((file, path))
    }

    pub fn publish(&self, file: &File, temp_archive: TempPath, key: &str) -> io::Result<()> {
        if Self::root_of(&File::open(&temp_archive)?).is_none() {
            return Err(io::Error::other("its archive broke off"));
        }
        file.sync_data()?;
        let name: String = form_urlencoded::byte_serialize(key.as_bytes()).collect();
        Ok(temp_archive.persist(self.0.join(name + ".tar"))?)
    }

    /// Removes the archives that have not been used for `MAX_UNUSED`, and with `all_here` all
    /// archives of the working directory. Returns the size of each removed file.
    pub fn prune(&self, all_here: bool) -> io::Result<Vec<u64>> {
        let mut sizes = Vec::new();
        for folder in self.0.parent().into_iter().flat_map(entries) {
            for path in entries(&folder) {
                let Ok(metadata) = path.metadata() else { continue };
                let is_old = metadata
                    .accessed()?
                    .max(metadata.modified()?)
                    .elapsed()
                    .is_ok_and(|age| age > MAX_UNUSED);
                let is_removed = if path.extension().is_some_and(|extension| extension == "tar") {
                    is_old || all_here && folder == self.0
                } else {
                    File::open(&path).is_ok_and(|temp_archive| temp_archive.try_lock().is_ok())
                };
                if is_removed {
                    fs_err::remove_file(&path)?;
                    sizes.push(metadata.len());
                }
            }
            let _ = fs::remove_dir(folder);
        }
        Ok(sizes)
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}
