//! Watches whether a task builds on the outputs that stood before it ran, as one does that goes on
//! from a checkpoint. Its key does not hold those files, so its outputs must then not be shared.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use playbook_protocol::Digest;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

/// A file that has grown and still has this many of its last bytes is taken to have been appended to.
const TAIL_BYTES: u64 = 4096;

/// The files that stood among a task's outputs, each watched for the first thing that happens to it.
pub struct EarlierOutputs {
    inotify: OwnedFd,
    files: Vec<WatchedFile>,
}

struct WatchedFile {
    path: PathBuf,
    watch: i32,
    inode: u64,
    length: u64,
    tail: Digest,
}

impl EarlierOutputs {
    /// Call this once playbook itself has read the files.
    pub fn watch(paths: Vec<PathBuf>) -> io::Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        let events = WatchFlags::ACCESS | WatchFlags::CLOSE_NOWRITE | WatchFlags::MODIFY;
        let mut files = Vec::new();
        for path in paths {
            let file = path.metadata()?;
            if file.is_file() && file.len() > 0 {
                let tail = tail_of(&path, file.len())?;
                files.push(WatchedFile {
                    path,
                    watch: 0,
                    inode: file.ino(),
                    length: file.len(),
                    tail,
                });
            }
        }
        // Two paths may lead to one file, so no file is watched before all have been read.
        for file in &mut files {
            file.watch = inotify::add_watch(&inotify, &file.path, events | WatchFlags::ONESHOT)?;
        }
        Ok(Self { inotify, files })
    }

    /// A file whose earlier contents may have gone into the task's outputs. The files in `kept` are
    /// a part of the entry's key, and so do not count.
    pub fn find_used(self, kept: &BTreeMap<PathBuf, String>) -> io::Result<Option<PathBuf>> {
        let first_events = self.first_events()?;
        let is_used = |file: &WatchedFile| {
            let now = file.path.metadata().ok().filter(|now| now.ino() == file.inode);
            match first_events.get(&file.watch) {
                // The file has been removed, or replaced by another.
                Some(event) if event.contains(ReadFlags::IGNORED) => false,
                Some(event) if event.contains(ReadFlags::MODIFY) => now.is_some_and(|now| {
                    now.len() > file.length
                        && tail_of(&file.path, file.length).is_ok_and(|tail| tail == file.tail)
                }),
                Some(_) => true,
                None => now.is_some(),
            }
        };
        let mut changed = self.files.into_iter().filter(|file| !kept.contains_key(&file.path));
        Ok(changed.find(is_used).map(|file| file.path))
    }

    fn first_events(&self) -> io::Result<HashMap<i32, ReadFlags>> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut first = HashMap::new();
        loop {
            let event = match events.next() {
                Err(Errno::AGAIN) => return Ok(first),
                event => event?,
            };
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                return Err(io::Error::other("there are too many"));
            }
            first.entry(event.wd()).or_insert(event.events());
        }
    }
}

/// The digest of the last bytes before the offset `end`.
fn tail_of(path: &Path, end: u64) -> io::Result<Digest> {
    let start = end.saturating_sub(TAIL_BYTES);
    let mut bytes = vec![0; usize::try_from(end - start).map_err(io::Error::other)?];
    File::open(path)?.read_exact_at(&mut bytes, start)?;
    Ok(Digest::of(&bytes))
}
