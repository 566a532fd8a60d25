//! Files that exist only in memory.

use std::fs::{File, FileTimes};
use std::io;
use std::io::{BufWriter, Read, Seek, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use nix::sys::memfd::{MFdFlags, memfd_create};

/// A file that other processes can open by a path, and that is on no disk. The file needs no
/// writable folder, and disappears with this process, however the process ends.
pub struct MemoryFile(File);

impl MemoryFile {
    pub fn new(name: &str, contents: &[u8]) -> io::Result<Self> {
        Self::of_pieces(name, &[contents])
    }

    pub fn of_pieces(name: &str, pieces: &[impl AsRef<[u8]>]) -> io::Result<Self> {
        let mut file = BufWriter::new(File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC)?));
        pieces.iter().try_for_each(|piece| file.write_all(piece.as_ref()))?;
        Ok(Self(file.into_inner()?))
    }

    /// The same file under a descriptor that has been opened like that of any other file.
    pub(super) fn reopened(self) -> io::Result<Self> {
        let path = format!("/proc/self/fd/{}", self.descriptor());
        File::options().read(true).write(true).open(path).map(Self)
    }

    pub(super) fn as_file(&self) -> &File {
        &self.0
    }

    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.descriptor()).into()
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Resets the time of the last access, so that `was_read` can detect a later access.
    pub fn watch(&self) -> io::Result<()> {
        self.0.set_times(FileTimes::new().set_accessed(UNIX_EPOCH))
    }

    /// Whether any process has read the file since `watch`. The result is also true if the kernel
    /// does not record accesses.
    pub fn was_read(&self) -> bool {
        static RECORDS_ACCESS: LazyLock<bool> = LazyLock::new(|| {
            let trial = MemoryFile::new("trial", b"x");
            trial.is_ok_and(|file| {
                file.watch().and_then(|()| std::fs::read(file.path())).is_ok()
                    && file.was_accessed()
            })
        });
        self.was_accessed() || !*RECORDS_ACCESS
    }

    fn was_accessed(&self) -> bool {
        !self.0.metadata().and_then(|file| file.accessed()).is_ok_and(|time| time == UNIX_EPOCH)
    }

    /// Reads the whole file. Returns `None` if the file holds more than `limit` bytes.
    pub fn read(&mut self, limit: u64) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        self.0.rewind()?;
        let length = (&self.0).take(limit + 1).read_to_end(&mut bytes)?;
        Ok((length as u64 <= limit).then_some(bytes))
    }
}
