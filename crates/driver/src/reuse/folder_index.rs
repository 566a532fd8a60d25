//! Finds names in a large folder without listing it again for each task of a sweep. The kernel
//! reports each new name before the call that makes it returns, so the index misses none, even
//! while tasks write to the folder.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;

use playbook_format::pattern::{Listing, NameEnds, list_folder};
use playbook_system::sync::lock;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use crate::store::is_trusted;

/// A folder is indexed once its listings have added up to this many names. Closing a watch takes
/// some milliseconds, which a small sweep would not win back.
const NAMES_BEFORE_INDEX: usize = 20_000;

/// Listing a smaller folder costs no more than examining the index's candidates.
const MIN_NAMES: usize = 32;

/// The names in the folders that a run searches most.
#[derive(Default)]
pub struct FolderIndex(Mutex<State>);

#[derive(Default)]
struct State {
    inotify: Option<OwnedFd>,
    /// How many names have been listed so far, by the folder's device and inode.
    listed: HashMap<(u64, u64), usize>,
    /// The watch of each indexed folder, by the folder's device and inode.
    watches: HashMap<(u64, u64), i32>,
    /// The names in each indexed folder, by its watch.
    names: HashMap<i32, Names>,
}

/// Every name that a folder has had since it was indexed.
#[derive(Default)]
struct Names {
    forwards: BTreeSet<Vec<u8>>,
    /// Each name with its bytes reversed, for a search by the name's end.
    backwards: BTreeSet<Vec<u8>>,
}

impl FolderIndex {
    /// Lists at least the names in `folder` that have `ends`. A name may be gone by now.
    pub fn list(&self, folder: &Path, ends: &NameEnds) -> io::Result<Listing> {
        let metadata = fs::metadata(folder)?;
        let id = (metadata.dev(), metadata.ino());
        if ends.start.is_empty() && ends.end.is_empty() {
            return list_folder(folder, ends);
        } else if let Some(names) = lock(&self.0).current(id) {
            return Ok(names.with(ends).map(|name| (OsString::from_vec(name), None)).collect());
        }
        let listing = list_folder(folder, ends)?;
        if listing.len() >= MIN_NAMES {
            let mut state = lock(&self.0);
            let listed = state.listed.entry(id).or_default();
            *listed += listing.len();
            if *listed >= NAMES_BEFORE_INDEX {
                *listed = 0;
                // A folder that cannot be watched is listed each time.
                let _ = state.index(folder);
            }
        }
        Ok(listing)
    }
}

impl State {
    fn index(&mut self, folder: &Path) -> io::Result<()> {
        let opened = File::open(folder)?;
        // The kernel does not hear of what another machine writes to a shared file system.
        if !is_trusted(&opened) {
            return Ok(());
        }
        let inotify = match &mut self.inotify {
            Some(inotify) => inotify,
            none => none.insert(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?),
        };
        let path = format!("/proc/self/fd/{}", opened.as_raw_fd());
        let watch = inotify::add_watch(inotify, &path, WatchFlags::CREATE | WatchFlags::MOVED_TO)?;
        let mut names = Names::default();
        for entry in fs::read_dir(&path)? {
            names.insert(entry?.file_name().into_vec());
        }
        let metadata = opened.metadata()?;
        self.watches.insert((metadata.dev(), metadata.ino()), watch);
        self.names.insert(watch, names);
        Ok(())
    }

    /// The names in the folder `id`, after all that has happened so far.
    fn current(&mut self, id: (u64, u64)) -> Option<&Names> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(self.inotify.as_ref()?, &mut buffer);
        loop {
            match events.next() {
                Err(Errno::AGAIN) => return self.names.get(self.watches.get(&id)?),
                Ok(event) if !event.events().contains(ReadFlags::QUEUE_OVERFLOW) => {
                    match (event.file_name(), self.names.get_mut(&event.wd())) {
                        (Some(name), Some(names)) => names.insert(name.to_bytes().into()),
                        // An event without a name says that the folder is gone.
                        _ => drop(self.names.remove(&event.wd())),
                    }
                }
                _ => {
                    self.names.clear();
                    return None;
                }
            }
        }
    }
}

impl Names {
    fn insert(&mut self, name: Vec<u8>) {
        self.backwards.insert(reversed(&name));
        self.forwards.insert(name);
    }

    /// The names with the start of `ends`, or those with its end, whichever are fewer.
    fn with(&self, ends: &NameEnds) -> impl Iterator<Item = Vec<u8>> {
        let end = reversed(ends.end.as_bytes());
        let by_start = starting_with(&self.forwards, ends.start.as_bytes());
        let by_end = starting_with(&self.backwards, &end);
        let fewest = by_start.clone().zip(by_end.clone()).count();
        let names: Vec<_> = if by_start.clone().nth(fewest).is_none() {
            by_start.cloned().collect()
        } else {
            by_end.map(|name| reversed(name)).collect()
        };
        names.into_iter()
    }
}

fn starting_with<'a>(
    names: &'a BTreeSet<Vec<u8>>,
    start: &'a [u8],
) -> impl Iterator<Item = &'a Vec<u8>> + Clone {
    names.range(start.to_vec()..).take_while(move |name| name.starts_with(start))
}

fn reversed(name: &[u8]) -> Vec<u8> {
    name.iter().rev().copied().collect()
}
