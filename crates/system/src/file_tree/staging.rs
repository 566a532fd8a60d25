//! A folder for files that are still arriving. Each is noted in the state folder, so that the next
//! run can remove one that a killed run has left.

use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fs, io};

use tempfile::NamedTempFile;

use crate::run_context::RunContext;
use crate::{folders, lock, random, sync};

/// How the name of such a folder starts.
pub const PREFIX: &str = ".playbook-inbox-";

/// The notes of this process, which may hold several runs. A process does not see its own locks,
/// and would release one by opening and closing the note.
static OWN_NOTES: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

pub struct Staging {
    pub path: PathBuf,
    /// Holds the path, and is locked while we live. `None` if the state folder cannot be written.
    note: Option<NamedTempFile>,
}

impl Staging {
    pub fn new_in(parent: &Path, run: &RunContext) -> io::Result<Self> {
        let path = parent.join(format!("{PREFIX}{:016x}", random::number()));
        // The note comes first, so that no kill leaves a folder without one.
        let note = write_note(&path, run).ok();
        fs_err::create_dir_all(parent)?;
        DirBuilder::new().mode(0o700).create(&path).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write to {}: {error}", parent.display()))
        })?;
        Ok(Self { path, note })
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
        if let Some(note) = &self.note {
            sync::lock(&OWN_NOTES).retain(|own| own != note.path());
        }
    }
}

/// Whether `name` is that of a staging folder, which must not be sent anywhere.
pub fn is_staging(name: &OsStr) -> bool {
    name.as_bytes().starts_with(PREFIX.as_bytes())
}

/// Removes the folders of killed runs.
pub fn remove_abandoned(run: &RunContext) {
    for entry in
        notes(run).and_then(|notes| fs::read_dir(notes).ok()).into_iter().flatten().flatten()
    {
        if sync::lock(&OWN_NOTES).contains(&entry.path()) {
            continue;
        }
        let is_abandoned =
            File::open(entry.path()).is_ok_and(|note| !lock::is_held_elsewhere(&note));
        let path = PathBuf::from(OsString::from_vec(fs::read(entry.path()).unwrap_or_default()));
        // A note is locked before it is written, so an empty one may be a live run's.
        if is_abandoned && path.file_name().is_some_and(is_staging) {
            let _ = fs::remove_dir_all(path);
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn notes(run: &RunContext) -> Option<PathBuf> {
    Some(folders::state(run)?.join("staging"))
}

fn write_note(path: &Path, run: &RunContext) -> io::Result<NamedTempFile> {
    let notes = notes(run).ok_or(io::ErrorKind::NotFound)?;
    DirBuilder::new().recursive(true).mode(0o700).create(&notes)?;
    let mut own = sync::lock(&OWN_NOTES);
    let mut note = NamedTempFile::new_in(notes)?;
    own.push(note.path().into());
    lock::hold(note.as_file())?;
    note.write_all(path.as_os_str().as_bytes()).map(|()| note)
}
