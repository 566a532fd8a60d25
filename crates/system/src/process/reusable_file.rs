//! Memory files that serve one process after another, for as long as none of them touches the file.

use std::fs::{File, FileTimes, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use super::memory_file::MemoryFile;
use crate::sync::lock;

/// Writing a smaller file anew costs less than checking that an old one is untouched.
const MIN_REUSED_BYTES: usize = 64 << 10;
const MAX_SPARES: usize = 16;

/// The command of `fcntl` that chooses a descriptor's signal. The `libc` crate lacks it.
const F_SETSIG: libc::c_int = 10;

/// Large files whose processes have ended without reading them.
#[derive(Default)]
pub struct SpareFiles(Mutex<Vec<ReusableFile>>);

/// A memory file whose reads are watched.
pub struct ReusableFile {
    file: MemoryFile,
    /// What the file holds, which also keeps the pieces' addresses from being reused.
    pieces: Vec<Bytes>,
    /// The file's state before it was handed out. `None` if the file is too small to reuse.
    written: Option<State>,
}

/// All that a process can change about a file without reading it.
#[derive(PartialEq)]
struct State {
    modified: (i64, i64),
    size: u64,
    mode: u32,
    owner: (u32, u32),
}

impl SpareFiles {
    /// Returns a file that holds `pieces`. Of a spare file, only the pieces that differ are written.
    pub fn fill(&self, name: &str, pieces: Vec<Bytes>) -> io::Result<ReusableFile> {
        let size: usize = pieces.iter().map(Bytes::len).sum();
        if size < MIN_REUSED_BYTES {
            let file = MemoryFile::of_pieces(name, &pieces)?;
            file.watch()?;
            return Ok(ReusableFile { file, pieces, written: None });
        }
        let spare = lock(&self.0).pop();
        let file = match spare.filter(ReusableFile::is_untouched) {
            Some(spare) => {
                overwrite(spare.file.as_file(), &spare.pieces, &pieces)?;
                spare.file
            }
            // The kernel grants no lease on the descriptor that `memfd_create` returns.
            None => MemoryFile::of_pieces(name, &pieces)?.reopened()?,
        };
        // With a time in the past, a write shows even if it comes within the clock's same tick.
        let modified = SystemTime::now() - Duration::from_secs(1);
        file.as_file()
            .set_times(FileTimes::new().set_accessed(UNIX_EPOCH).set_modified(modified))?;
        let written = Some(State::of(&file.as_file().metadata()?));
        Ok(ReusableFile { file, pieces, written })
    }

    /// Keeps `used` for a later `fill`, which checks that no process has touched it by then.
    pub fn put_back(&self, used: ReusableFile) {
        let mut spares = lock(&self.0);
        if used.written.is_some() && spares.len() < MAX_SPARES && !used.was_read() {
            spares.push(used);
        }
    }
}

impl ReusableFile {
    pub fn path(&self) -> PathBuf {
        self.file.path()
    }

    /// Whether any process has read the file since it was filled.
    pub fn was_read(&self) -> bool {
        self.file.was_read()
    }

    /// Whether no process has read or changed the file, and none has it open.
    fn is_untouched(&self) -> bool {
        let file = self.file.as_file();
        is_only_open_here(file)
            && file.metadata().is_ok_and(|now| Some(State::of(&now)) == self.written)
            && !self.was_read()
    }
}

impl State {
    fn of(file: &Metadata) -> Self {
        Self {
            modified: (file.mtime(), file.mtime_nsec()),
            size: file.size(),
            mode: file.mode(),
            owner: (file.uid(), file.gid()),
        }
    }
}

/// Each piece, with its offset in the file.
fn placed(pieces: &[Bytes]) -> impl Iterator<Item = (u64, &[u8])> {
    pieces.iter().scan(0, |end, piece| {
        let start = *end;
        *end += piece.len() as u64;
        Some((start, &piece[..]))
    })
}

/// Turns a `file` that holds `old` into one that holds `new`.
fn overwrite(file: &File, old: &[Bytes], new: &[Bytes]) -> io::Result<()> {
    let mut old = placed(old).peekable();
    let mut size = 0;
    for (offset, piece) in placed(new) {
        while old.next_if(|(start, _)| *start < offset).is_some() {}
        let is_there = old.peek().is_some_and(|(start, there)| {
            *start == offset && (std::ptr::eq(*there, piece) || *there == piece)
        });
        if !is_there {
            file.write_all_at(piece, offset)?;
        }
        size = offset + piece.len() as u64;
    }
    file.set_len(size)
}

/// Whether no process has opened or mapped `file` for itself. The kernel grants a write lease only
/// then.
fn is_only_open_here(file: &File) -> bool {
    // SAFETY: the commands below take an integer, and the descriptor is open.
    let set =
        |command, value: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), command, value) };
    // An `open` during the lease signals this process. SIGURG is ignored, while SIGIO would kill.
    set(F_SETSIG, libc::SIGURG) == 0
        && set(libc::F_SETLEASE, libc::F_WRLCK) == 0
        && set(libc::F_SETLEASE, libc::F_UNLCK) == 0
}
