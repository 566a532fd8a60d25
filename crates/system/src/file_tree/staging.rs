//! A folder for files that are still arriving. Each staging folder has a record in the state
//! folder, so that the next run can remove a folder that a killed run has left.

use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fs, io};

use tempfile::NamedTempFile;

use crate::run_context::RunContext;
use crate::{draft, folders, lock, random, sync};

/// The prefix of a staging folder's name.
pub const PREFIX: &str = ".playbook-inbox-";

/// The records of this process, which may hold several runs. A process does not see its own locks,
/// and would release a lock by opening and closing the record.
static OWN_RECORDS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// A staging folder, which is removed when this value is dropped.
pub struct Staging {
    pub path: PathBuf,
    /// A file that holds `path`, and is locked while this value lives. `None` if the state folder
    /// cannot be written.
    record: Option<NamedTempFile>,
}

impl Staging {
    pub fn new_in(parent: &Path, run: &RunContext) -> io::Result<Self> {
        let path = parent.join(format!("{PREFIX}{:016x}", random::number()));
        // The record comes first, so that no kill leaves a folder without a record.
        let record = write_record(&path, run).ok();
        fs_err::create_dir_all(parent)?;
        DirBuilder::new().mode(0o700).create(&path).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write to {}: {error}", parent.display()))
        })?;
        Ok(Self { path, record })
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = remove_tree(&self.path);
        if let Some(record) = &self.record {
            sync::lock(&OWN_RECORDS).retain(|own| own != record.path());
        }
    }
}

/// Removes a folder of this user's with all that it holds, even if some folders in it are read-only.
pub fn remove_tree(root: &Path) -> io::Result<()> {
    match fs::remove_dir_all(root) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
        other => return other,
    }
    let mut pending = vec![root.to_owned()];
    while let Some(folder) = pending.pop() {
        fs::set_permissions(&folder, PermissionsExt::from_mode(0o700))?;
        let entries = fs::read_dir(&folder)?.flatten();
        let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        pending.extend(folders.map(|entry| entry.path()));
    }
    fs::remove_dir_all(root)
}

/// Whether `name` is that of a staging folder, which must not be sent anywhere.
pub fn is_staging(name: &OsStr) -> bool {
    name.as_bytes().starts_with(PREFIX.as_bytes())
}

/// Removes the staging folders of killed runs.
pub fn remove_abandoned(run: &RunContext) {
    let Some(Ok(records)) = records_folder(run).map(fs::read_dir) else { return };
    for entry in records.flatten() {
        if sync::lock(&OWN_RECORDS).contains(&entry.path()) {
            continue;
        }
        let is_maker_gone = draft::is_abandoned(&entry);
        let is_abandoned =
            File::open(entry.path()).is_ok_and(|record| !lock::is_held_elsewhere(&record));
        let path = PathBuf::from(OsString::from_vec(fs::read(entry.path()).unwrap_or_default()));
        if is_abandoned && path.file_name().is_some_and(is_staging) {
            let _ = remove_tree(&path);
            let _ = fs::remove_file(entry.path());
        } else if is_maker_gone {
            // A record is locked before it is written, so only the name of an empty record tells
            // whether its run lives.
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn records_folder(run: &RunContext) -> Option<PathBuf> {
    Some(folders::state(run)?.join("staging"))
}

fn write_record(path: &Path, run: &RunContext) -> io::Result<NamedTempFile> {
    let records_folder = records_folder(run).ok_or(io::ErrorKind::NotFound)?;
    DirBuilder::new().recursive(true).mode(0o700).create(&records_folder)?;
    let mut own = sync::lock(&OWN_RECORDS);
    let mut record =
        tempfile::Builder::new().prefix(&draft::prefix()).tempfile_in(records_folder)?;
    own.push(record.path().into());
    lock::hold(record.as_file())?;
    record.write_all(path.as_os_str().as_bytes()).map(|()| record)
}
