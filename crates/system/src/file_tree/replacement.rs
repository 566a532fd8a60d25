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

/// Later times, in seconds, are cut to this one, so that no sender can cause an overflow.
const LATEST: u64 = 1 << 40;

/// An entry that is arriving. A file's contents are written to this, and dropping it changes
/// nothing.
pub struct Replacement {
    entry: Entry,
    draft: Option<NamedTempFile>,
}

impl Replacement {
    /// A file waits in the folder `drafts`, which must be on the file system of its final place.
    pub fn new(entry: Entry, drafts: &Path) -> io::Result<Self> {
        let draft = (entry.kind == EntryKind::File)
            .then(|| tempfile::Builder::new().prefix(".playbook-").tempfile_in(drafts));
        Ok(Self { entry, draft: draft.transpose()? })
    }

    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Puts the entry at `place`, over whatever is there. A folder keeps an existing folder with
    /// its contents. Only a file gets the entry's permissions and time.
    pub fn commit(self, place: &Path) -> io::Result<()> {
        if let Some(draft) = &self.draft {
            let FileStat { mode, modified, .. } = self.entry.stat;
            let seconds = u64::try_from(modified.seconds).unwrap_or(0).min(LATEST);
            let since = Duration::new(seconds, modified.nanoseconds.try_into().unwrap_or(0));
            draft.as_file().set_permissions(Permissions::from_mode(mode & 0o777))?;
            draft.as_file().set_modified(UNIX_EPOCH + since)?;
        }
        match place.symlink_metadata() {
            Ok(old) if old.is_dir() && self.entry.kind == EntryKind::Folder => return Ok(()),
            Ok(old) if old.is_dir() => fs::remove_dir_all(place)?,
            Ok(_) if self.draft.is_none() => fs::remove_file(place)?,
            _ => {}
        }
        match (self.entry.kind, self.draft) {
            (EntryKind::Link(target), _) => fs::os::unix::fs::symlink(target, place),
            (_, Some(draft)) => fs::rename(draft.path(), place),
            (_, None) => fs::create_dir_all(place),
        }
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.draft.as_mut().map_or(Ok(bytes.len()), |draft| draft.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Removes a file, a link or an empty folder, and returns whether it did.
pub fn remove_entry(place: &Path) -> bool {
    fs::remove_file(place).or_else(|_| fs::remove_dir(place)).is_ok()
}
