//! A file in memory that other processes append to, while this process reads what they add.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::sync::lock;

/// The part of the file that has been read is freed in steps of this size.
const FREE_EVERY: u64 = 4 << 20;

/// The files that are not in use, all empty when they were put here.
///
/// A file's path holds its descriptor's number, and a daemon may write to the path at any later
/// time. The descriptors are therefore never closed, so that no file of another kind gets the number.
static SPARE: Mutex<Vec<File>> = Mutex::new(Vec::new());

/// A file that can only grow. Truncating it fails, since that could drop bytes that are unread.
pub struct AppendFile {
    /// `None` only while the value is dropped.
    file: Option<File>,
    read: u64,
    is_closed: bool,
}

impl AppendFile {
    pub fn new() -> io::Result<Self> {
        let file = loop {
            let Some(spare) = lock(&SPARE).pop() else { break create()? };
            if is_empty(&spare) {
                break spare;
            }
            // A daemon still writes to this path, so no other process may be given the path.
            seal(&spare, SealFlag::F_SEAL_GROW)?;
            std::mem::forget(spare);
        };
        Ok(Self { file: Some(file), read: 0, is_closed: false })
    }

    /// The path by which other processes open the file.
    pub fn path(&self) -> String {
        let descriptor = self.file.as_ref().map_or(-1, AsRawFd::as_raw_fd);
        format!("/proc/{}/fd/{descriptor}", std::process::id())
    }

    /// The number of bytes that `read` has not returned yet.
    pub fn unread(&self) -> u64 {
        let metadata = self.file.as_ref().and_then(|file| file.metadata().ok());
        metadata.map_or(0, |metadata| metadata.len().saturating_sub(self.read))
    }

    /// Reads the next `length` bytes, which must have been written.
    pub fn read(&mut self, length: u64) -> io::Result<Vec<u8>> {
        let file = self.file.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let mut bytes = vec![0; length.try_into().map_err(io::Error::other)?];
        file.read_exact_at(&mut bytes, self.read)?;
        let before = self.read;
        self.read += length;
        if before / FREE_EVERY < self.read / FREE_EVERY {
            let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            // If the kernel refuses, the memory is freed with the file.
            let _ = fallocate(file, hole, 0, self.read.try_into().unwrap_or(0));
        }
        Ok(bytes)
    }

    /// Makes every later write fail. Returns whether the file was still open to writes.
    pub fn close(&mut self) -> bool {
        let was_open = !std::mem::replace(&mut self.is_closed, true);
        was_open && self.file.as_ref().is_some_and(|file| seal(file, SealFlag::F_SEAL_GROW).is_ok())
    }
}

impl Drop for AppendFile {
    fn drop(&mut self) {
        let Some(file) = self.file.take() else { return };
        let is_unused = !self.is_closed && is_empty(&file);
        let mut descriptor = OwnedFd::from(file);
        let mut renew = || -> io::Result<()> {
            Ok(nix::unistd::dup3(create()?, &mut descriptor, nix::fcntl::OFlag::O_CLOEXEC)?)
        };
        if is_unused || renew().is_ok() {
            lock(&SPARE).push(descriptor.into());
        }
    }
}

fn create() -> io::Result<File> {
    let file = memfd_create("metrics", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?.into();
    seal(&file, SealFlag::F_SEAL_SHRINK)?;
    Ok(file)
}

fn seal(file: &File, seal: SealFlag) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_ADD_SEALS(seal)).map(drop)
}

fn is_empty(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.len() == 0)
}
