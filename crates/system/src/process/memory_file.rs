use std::fs::{File, FileTimes};
use std::io;
use std::io::{BufWriter, Read, Seek, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use nix::sys::memfd::{MFdFlags, memfd_create};

/// A file that other processes can open by a path, and that is on no disk. It needs no writable
/// folder, and is gone with this process, however that ends.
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

    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.descriptor()).into()
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Sets the time of the last access back, so that `was_read` can tell of a later one.
    pub fn watch(&self) -> io::Result<()> {
        self.0.set_times(FileTimes::new().set_accessed(UNIX_EPOCH))
    }

    /// Whether any process has read the file since `watch`. True also where the kernel does not tell.
    pub fn was_read(&self) -> bool {
        static KERNEL_TELLS: LazyLock<bool> = LazyLock::new(|| {
            let trial = MemoryFile::new("trial", b"x");
            trial.is_ok_and(|file| {
                file.watch().and_then(|()| std::fs::read(file.path())).is_ok()
                    && file.was_accessed()
            })
        });
        self.was_accessed() || !*KERNEL_TELLS
    }

    fn was_accessed(&self) -> bool {
        !self.0.metadata().and_then(|file| file.accessed()).is_ok_and(|time| time == UNIX_EPOCH)
    }

    /// `None` if it holds more than `most` bytes.
    pub fn read(&mut self, most: u64) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        self.0.rewind()?;
        let length = (&self.0).take(most + 1).read_to_end(&mut bytes)?;
        Ok((length as u64 <= most).then_some(bytes))
    }
}
