//! The digests of files, kept so that only those which may have changed are read again.
//!
//! A file counts as unchanged while its inode, size and both times are. No program can set its
//! change time. The stored form is `HEADER`, the CRC-32 of the rest, and a record for each file: 16
//! bytes that stand for all that, and 16 of its digest.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::statfs::{self, FsType, fstatfs};
use playbook_wire::Digest;

use super::fingerprint::{digest_of_contents, first_half};
use crate::lock::is_written_elsewhere;

const HEADER: &[u8] = b"playbook digests 1\n";

/// A change within the same tick of the file system's clock would leave the times as they are.
const FINE_TICK: Duration = Duration::from_millis(50);
const COARSE_TICK: Duration = Duration::from_secs(3);

/// Writes through a memory map show in the times only once the kernel has written the last ones back.
const WRITE_BACK: Duration = Duration::from_mins(1);

/// Over a network the times come from a cache, FAT has no change time, and on a tmpfs a write through
/// a memory map may never show.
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

pub type Short = [u8; 16];

#[derive(Default)]
pub struct Known {
    /// `None` keeps nothing.
    path: Option<PathBuf>,
    stored: HashMap<Short, Short>,
    /// Those that have been asked for since.
    current: HashMap<Short, Short>,
}

impl Known {
    pub fn open(path: Option<PathBuf>) -> Self {
        let bytes = path.as_ref().and_then(|path| fs::read(path).ok()).unwrap_or_default();
        let is_newer = bytes.starts_with(&HEADER[..HEADER.len() - 2]) && !bytes.starts_with(HEADER);
        let body = bytes.strip_prefix(HEADER).and_then(<[u8]>::split_first_chunk);
        let records = body
            .filter(|(sum, records)| crc32fast::hash(records).to_le_bytes() == **sum)
            .map_or(&[][..], |(_, records)| records);
        let pairs = records.as_chunks::<16>().0.as_chunks().0.iter();
        Self {
            path: path.filter(|_| !is_newer),
            stored: pairs.map(|[looks, digest]| (*looks, *digest)).collect(),
            current: HashMap::new(),
        }
    }

    pub fn digest(&mut self, path: &Path) -> io::Result<Short> {
        let before = looks(&fs::metadata(path)?);
        if let Some(digest) = self.stored.get(&before) {
            return Ok(*self.current.entry(before).or_insert(*digest));
        }
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        let is_at_rest = is_at_rest(&file, &metadata);
        let (digest, length) = digest_of_contents(&file)?;
        if is_at_rest && length == metadata.len() {
            self.current.insert(looks(&metadata), digest);
        }
        Ok(digest)
    }

    /// Losing it costs only time.
    pub fn save(self) {
        let Some(path) = self.path.filter(|_| self.current != self.stored) else { return };
        let records: Vec<u8> = self
            .current
            .into_iter()
            .flat_map(|(looks, digest)| [looks, digest])
            .flatten()
            .collect();
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
            file.write_all(&[HEADER, &crc32fast::hash(&records).to_le_bytes(), &records].concat())?;
            io::Result::Ok(file.persist(&path)?)
        };
        let _ = write();
    }
}

pub fn looks(file: &Metadata) -> Short {
    let times =
        [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()].map(i64::cast_unsigned);
    let numbers = [&[file.dev(), file.ino(), file.len()][..], &times].concat();
    let bytes: Vec<_> = numbers.into_iter().flat_map(u64::to_le_bytes).collect();
    first_half(Digest::of(&bytes))
}

/// How long ago it changed. `None` if a change now might get the same time.
pub fn settled_for(metadata: &Metadata) -> Option<Duration> {
    let changed = Duration::new(
        metadata.ctime().cast_unsigned(),
        metadata.ctime_nsec().try_into().unwrap_or(0),
    );
    let age =
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_sub(changed);
    let tick = if metadata.ctime_nsec() % 10_000_000 == 0 { COARSE_TICK } else { FINE_TICK };
    (age > tick).then_some(age)
}

/// Whether any change from now on will show in its times.
fn is_at_rest(file: &File, metadata: &Metadata) -> bool {
    let Some(age) = settled_for(metadata) else { return false };
    is_trusted(file) && is_written_elsewhere(file).map_or(age > WRITE_BACK, |is_open| !is_open)
}

pub fn is_trusted(file: &File) -> bool {
    fstatfs(file).is_ok_and(|system| TRUSTED.contains(&system.filesystem_type()))
}
