//! The file that a detached run has in place of a terminal, for the messages that are no events.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use super::{History, Record, folder};

impl History {
    /// Fails if no run could be recorded here.
    pub fn check_writable(&self) -> io::Result<()> {
        let records = self.records();
        folder::creating(&records, || tempfile::tempfile_in(&records)).map(drop)
    }
}

impl Record {
    pub fn create_notes(&self) -> io::Result<File> {
        let path = self.notes();
        let create = || OpenOptions::new().create(true).append(true).mode(0o600).open(&path);
        folder::creating(path.parent().unwrap_or(&path), create)
    }

    /// `None` if the run was not detached, or its output has been removed.
    pub fn open_notes(&self) -> Option<File> {
        File::open(self.notes()).ok()
    }

    fn notes(&self) -> PathBuf {
        self.history.outputs().join(&self.overview.start.id).join("notes")
    }
}
