//! A file's new contents, which take its place whole or not at all.

use std::fs::{File, Permissions};
use std::io::{ErrorKind, Seek};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{AccessFlags, access};
use playbook_system::machine::umask;
use tempfile::TempPath;

/// The new contents of a file, while they are being written.
pub struct Replacement {
    path: PathBuf,
    file: File,
    /// The temporary file beside the target. `None` if the folder takes no new file, and the
    /// contents wait in memory.
    temp_path: Option<TempPath>,
}

/// A file's new owner. An id that is `None` stays as it is.
#[derive(Clone, Copy, Default)]
pub struct Owner {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

impl Replacement {
    pub fn new(path: &Path) -> io::Result<Self> {
        let folder = path.parent().unwrap_or(path);
        fs::create_dir_all(folder)?;
        if path.is_dir() {
            return Err(ErrorKind::IsADirectory.into());
        }
        let is_special = path.exists() && !path.is_file();
        // The temporary file is private until `finish` sets its mode.
        let (file, temp_path) = match playbook_system::draft::new_in(folder) {
            Ok(file) if !is_special => (file.as_file().try_clone()?, Some(file.into_temp_path())),
            // The error itself would name the temporary file.
            Err(error) if !path.exists() => {
                return Err(access(folder, AccessFlags::W_OK).map_or_else(Into::into, |()| error));
            }
            _ => (memfd_create("contents", MFdFlags::MFD_CLOEXEC)?.into(), None),
        };
        Ok(Self { path: path.into(), file, temp_path })
    }

    pub fn file(&mut self) -> &mut File {
        &mut self.file
    }

    /// Puts the contents in place. A mode or owner that is not given stays as the old file has it.
    pub fn finish(mut self, mode: Option<u32>, owner: Option<Owner>) -> io::Result<()> {
        let old = fs::metadata(&self.path).ok();
        let Owner { uid, gid } = owner.unwrap_or_default();
        if let Some(temp_path) = self.temp_path.take() {
            let kept = fchown(
                &self.file,
                uid.or(old.as_ref().map(MetadataExt::uid)),
                gid.or(old.as_ref().map(MetadataExt::gid)),
            );
            let mode =
                mode.or(old.as_ref().map(MetadataExt::mode)).unwrap_or_else(|| 0o666 & !umask());
            self.file.set_permissions(Permissions::from_mode(mode & 0o7777))?;
            match kept.and_then(|()| temp_path.persist(&self.path).map_err(|error| error.error)) {
                // A file that is a mount point, or whose owner cannot be kept, is written in place.
                Err(error)
                    if old.is_some()
                        && owner.is_none()
                        && matches!(
                            error.kind(),
                            ErrorKind::ResourceBusy | ErrorKind::PermissionDenied
                        ) => {}
                done => return done,
            }
        }
        let mut target = File::options().write(true).truncate(true).open(&self.path)?;
        if owner.is_some() {
            fchown(&target, uid, gid)?;
        }
        mode.map_or(Ok(()), |mode| target.set_permissions(Permissions::from_mode(mode)))?;
        self.file.rewind()?;
        io::copy(&mut self.file, &mut target).map(drop)
    }
}
