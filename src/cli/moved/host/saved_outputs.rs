//! The outputs that a slot keeps for ended runs until `attach` brings them back, since a later run
//! in the slot may overwrite them. Each version of a file is saved once, however many runs have it.

use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use fs_err as fs;
use playbook_protocol::{Digest, FileStat, frame};
use playbook_system::file_tree::remove_entry;

use super::slot::Slot;
use crate::cli::moved::wire::Output;

pub struct SavedOutputs {
    folder: PathBuf,
}

impl SavedOutputs {
    pub fn of(slot: &Slot) -> Self {
        Self { folder: slot.root.join("saved") }
    }

    /// Copies `outputs`, and makes the copies their sources. Returns how many bytes were copied.
    /// After an error, none of the new copies is left.
    pub fn save(&self, outputs: &mut [Output]) -> io::Result<u64> {
        fs::create_dir_all(&self.folder)?;
        let drafts = tempfile::tempdir_in(&self.folder)?;
        let mut new_names = Vec::new();
        let mut bytes = 0;
        for output in outputs {
            let name = name_of(&output.path, output.stat);
            let saved = self.folder.join(&name);
            if saved.symlink_metadata().is_err() {
                bytes += copy(&output.source, &drafts.path().join(&name))?;
                new_names.push(name);
            }
            output.source = saved;
        }
        for name in new_names {
            fs::rename(drafts.path().join(&name), self.folder.join(&name))?;
        }
        Ok(bytes)
    }

    pub fn holds(&self, output: &Output) -> bool {
        output.source.starts_with(&self.folder)
    }

    /// Forgets a version of the file that the user's machine has at `path`.
    pub fn remove(&self, path: &Path, stat: FileStat) {
        remove_entry(&self.folder.join(name_of(path, stat)));
    }
}

fn name_of(path: &Path, stat: FileStat) -> String {
    Digest::of(&frame::to_bytes(&(path.as_os_str(), stat)).unwrap_or_default()).to_string()
}

/// Copies a file, a link, or a folder without its contents. A hard link would not do, since most
/// programs rewrite a file in place.
fn copy(from: &Path, to: &Path) -> io::Result<u64> {
    let metadata = fs::symlink_metadata(from)?;
    if metadata.is_symlink() {
        return symlink(fs::read_link(from)?, to).map(|()| 0);
    }
    let mut bytes = 0;
    if metadata.is_dir() {
        std::fs::DirBuilder::new().mode(metadata.mode() | 0o700).create(to)?;
    } else {
        bytes = fs::copy(from, to)?;
    }
    fs::File::open(to)?.file().set_modified(metadata.modified()?)?;
    Ok(bytes)
}
