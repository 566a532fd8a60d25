//! Changes single entries of a tree that is in use, so that no reader sees half of a file.
//!
//! A link at the entry's own path is replaced and never followed. The caller must first rule out
//! links in the folders above, by refusing or replacing them.

use std::fs::Permissions;
use std::io;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use fs_err as fs;
use playbook_protocol::{Entry, EntryKind, FileStat};
use tempfile::NamedTempFile;

/// The latest modification time, in seconds. Later times are clamped, so that no sender can cause
/// an overflow.
const LATEST: u64 = 1 << 40;

/// An entry that is arriving. A file's contents are written to this value. Dropping the value
/// without `commit` changes nothing.
pub struct Replacement {
    entry: Entry,
    temp_file: Option<NamedTempFile>,
}

impl Replacement {
    /// A file is written to `temp_folder` first, which must be on the file system of its
    /// destination.
    pub fn new(entry: Entry, temp_folder: &Path) -> io::Result<Self> {
        let temp_file = if entry.kind == EntryKind::File {
            Some(tempfile::Builder::new().prefix(".playbook-").tempfile_in(temp_folder)?)
        } else {
            None
        };
        Ok(Self { entry, temp_file })
    }

    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Puts the entry at `destination`, replacing whatever is there. If both are folders, the
    /// existing folder stays with its contents. Only a file gets the entry's permissions and time.
    pub fn commit(self, destination: &Path) -> io::Result<()> {
        if let Some(temp_file) = &self.temp_file {
            let FileStat { mode, modified, .. } = self.entry.stat;
            let seconds = u64::try_from(modified.seconds).unwrap_or(0).min(LATEST);
            let since = Duration::new(seconds, modified.nanoseconds.try_into().unwrap_or(0));
            temp_file.as_file().set_permissions(Permissions::from_mode(mode & 0o777))?;
            temp_file.as_file().set_modified(UNIX_EPOCH + since)?;
        }
        match destination.symlink_metadata() {
            Ok(old) if old.is_dir() && self.entry.kind == EntryKind::Folder => return Ok(()),
            Ok(old) if old.is_dir() => fs::remove_dir_all(destination)?,
            Ok(_) if self.temp_file.is_none() => fs::remove_file(destination)?,
            _ => {}
        }
        match (self.entry.kind, self.temp_file) {
            (EntryKind::Link(target), _) => fs::os::unix::fs::symlink(target, destination),
            (_, Some(temp_file)) => fs::rename(temp_file.path(), destination),
            (_, None) => fs::create_dir_all(destination),
        }
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.temp_file.as_mut().map_or(Ok(bytes.len()), |temp_file| temp_file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Removes a file, a link or an empty folder, and returns whether it did.
pub fn remove_entry(path: &Path) -> bool {
    fs::remove_file(path).or_else(|_| fs::remove_dir(path)).is_ok()
}
