//! The digests of files, kept so that only those which may have changed are read again.
//!
//! A file counts as unchanged while its inode, size and both times are. No program can set its
//! change time, but a power cut can keep the times and lose the contents, so nothing is kept past a
//! reboot. The stored form is `HEADER`, the CRC-32 of the rest, and `StoredDigests` as postcard.

use std::collections::{HashMap, HashSet};
use std::fs::{File, Metadata};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io};

use nix::sys::statfs;
use nix::sys::statfs::{FsType, fstatfs};
use playbook_agent::actions::{digest_of_contents, digest_of_file};
use playbook_protocol::{Digest, frame};
use playbook_system::lock::is_written_elsewhere;
use serde::{Deserialize, Serialize};

const HEADER: &[u8] = b"playbook digests 2\n";

/// Reading a smaller file again costs less than waiting for it to settle, or than loading the
/// record.
const LARGE_FILE: u64 = 256 << 10;

/// The record keeps this many files beyond those of the last run.
const MAX_UNUSED: usize = 20_000;

/// A change within the same tick of the file system's clock would leave the times as they are.
const FINE_TICK: Duration = Duration::from_millis(50);
const COARSE_TICK: Duration = Duration::from_secs(3);

/// Writes through a memory map show in the times only once the kernel has written the last ones
/// back.
const WRITE_BACK: Duration = Duration::from_mins(1);

/// Over a network the times come from a cache, FAT has no change time, and on a tmpfs a write
/// through a memory map may never show.
const TRUSTED: [FsType; 6] = [
    statfs::EXT4_SUPER_MAGIC,
    statfs::BTRFS_SUPER_MAGIC,
    statfs::F2FS_SUPER_MAGIC,
    statfs::OVERLAYFS_SUPER_MAGIC,
    XFS,
    ZFS,
];
const XFS: FsType = FsType(0x5846_5342);
const ZFS: FsType = FsType(0x2FC1_2FC1);

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct FileId {
    device: u64,
    inode: u64,
}

/// The metadata that shows whether a file has changed. The times are seconds and nanoseconds.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct FileStat {
    id: FileId,
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

#[derive(Serialize, Deserialize)]
struct StoredDigests {
    boot: String,
    files: Vec<(FileStat, Digest)>,
}

/// The digests of files. All tasks of a run share the cache, so that a file is hashed once.
pub struct DigestCache {
    path: Option<PathBuf>,
    /// The cache's contents, which are loaded on first use.
    state: OnceLock<Mutex<CacheState>>,
}

#[derive(Default)]
struct CacheState {
    /// The files whose times can be trusted.
    persistent: HashMap<FileId, (FileStat, Digest)>,
    /// The other files. Such a digest is valid only for the tasks of the step that computed it.
    of_one_step: HashMap<FileId, StepDigest>,
    /// A lock for each file, which is held while the file is hashed.
    hash_locks: HashMap<FileId, Arc<Mutex<()>>>,
    used: HashSet<FileId>,
    is_dirty: bool,
}

/// A digest that is valid only for the tasks of the step with the number `step`.
struct StepDigest {
    stat: FileStat,
    digest: Digest,
    step: usize,
}

impl FileStat {
    pub fn of(file: &Metadata) -> Self {
        Self {
            id: FileId { device: file.dev(), inode: file.ino() },
            size: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        }
    }

    /// When the file last changed, in nanoseconds since 1970.
    pub fn changed_at(&self) -> u64 {
        (self.changed.0 * 1_000_000_000 + self.changed.1).try_into().unwrap_or(0)
    }

    /// How long ago the file changed. `None` if a change now might get the same time.
    pub fn settled_for(&self) -> Option<Duration> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let age = now.saturating_sub(Duration::from_nanos(self.changed_at()));
        let tick = if self.changed.1 % 10_000_000 == 0 { COARSE_TICK } else { FINE_TICK };
        (age > tick).then_some(age)
    }
}

impl DigestCache {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, state: OnceLock::new() }
    }

    /// The digest of the file's contents, for a task of the step with that number.
    pub fn of(&self, path: &Path, metadata: &Metadata, step: usize) -> io::Result<Digest> {
        if let Some(digest) = self.state().find(FileStat::of(metadata), None) {
            return Ok(digest);
        }
        // Opening a file makes NFS ask the server for its times.
        let file = File::open(path)?;
        let hash_lock =
            Arc::clone(self.state().hash_locks.entry(FileStat::of(metadata).id).or_default());
        let _guard = hash_lock.lock().unwrap_or_else(PoisonError::into_inner);
        let mut stat = FileStat::of(&file.metadata()?);
        if let Some(digest) = self.state().find(stat, Some(step)) {
            return Ok(digest);
        } else if stat.size > 64 * LARGE_FILE && stat.settled_for().is_none() {
            std::thread::sleep(FINE_TICK);
            stat = FileStat::of(&file.metadata()?);
        }
        let age = stat.settled_for();
        let is_open = is_written_elsewhere(&file);
        let (digest, length) = digest_of_contents(&file)?;
        let mut state = self.state();
        if let Some(age) = age.filter(|_| length == stat.size && is_open != Some(true)) {
            if is_trusted(&file) && (is_open.is_some() || age > WRITE_BACK) {
                state.persistent.insert(stat.id, (stat, digest));
                state.used.insert(stat.id);
                state.is_dirty = true;
            } else {
                state.of_one_step.insert(stat.id, StepDigest { stat, digest, step });
            }
        }
        Ok(digest)
    }

    /// Like `of`, for a file of code, which is mostly small.
    pub fn of_code(&self, path: &Path, step: usize) -> io::Result<Digest> {
        match fs::metadata(path)? {
            large if large.len() > LARGE_FILE => self.of(path, &large, step),
            _ => digest_of_file(path),
        }
    }

    /// Writes the cache to disk. Errors are ignored, since losing the cache costs only time.
    pub fn save(&self) {
        let Some(path) = self.path.as_ref().filter(|_| self.state.get().is_some()) else { return };
        let state = self.state();
        if !state.is_dirty || is_newer(&fs::read(path).unwrap_or_default()) {
            return;
        }
        let (used, unused): (Vec<_>, Vec<_>) =
            state.persistent.values().copied().partition(|(stat, _)| state.used.contains(&stat.id));
        let stored = StoredDigests {
            boot: boot_id(),
            files: used.into_iter().chain(unused.into_iter().take(MAX_UNUSED)).collect(),
        };
        let write = || {
            let body = frame::to_bytes(&stored)?;
            let mut file = playbook_system::draft::new_in(path.parent().unwrap_or(path))?;
            file.write_all(&[HEADER, &crc32fast::hash(&body).to_le_bytes(), &body].concat())?;
            io::Result::Ok(file.persist(path)?)
        };
        let _ = write();
    }

    fn state(&self) -> MutexGuard<'_, CacheState> {
        let load = || {
            let files = self.path.as_deref().and_then(read).unwrap_or_default();
            Mutex::new(CacheState {
                persistent: files.into_iter().map(|file| (file.0.id, file)).collect(),
                ..CacheState::default()
            })
        };
        self.state.get_or_init(load).lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl CacheState {
    fn find(&mut self, now: FileStat, step: Option<usize>) -> Option<Digest> {
        if let Some((_, digest)) = self.persistent.get(&now.id).filter(|(then, _)| *then == now) {
            self.used.insert(now.id);
            return Some(*digest);
        }
        self.of_one_step
            .get(&now.id)
            .filter(|entry| entry.stat == now && Some(entry.step) == step)
            .map(|entry| entry.digest)
    }
}

fn read(path: &Path) -> Option<Vec<(FileStat, Digest)>> {
    let bytes = fs::read(path).ok()?;
    let (sum, body) = bytes.strip_prefix(HEADER)?.split_first_chunk()?;
    let stored: StoredDigests =
        frame::from_bytes(body).ok().filter(|_| crc32fast::hash(body).to_le_bytes() == *sum)?;
    (stored.boot == boot_id() && !stored.boot.is_empty()).then_some(stored.files)
}

fn is_newer(bytes: &[u8]) -> bool {
    bytes.starts_with(&HEADER[..HEADER.len() - 2]) && !bytes.starts_with(HEADER)
}

fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}

/// Whether `file` is on a file system whose times reliably show every change.
pub fn is_trusted(file: &File) -> bool {
    fstatfs(file).is_ok_and(|system| TRUSTED.contains(&system.filesystem_type()))
}
