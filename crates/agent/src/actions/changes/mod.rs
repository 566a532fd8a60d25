//! Finds what a step has changed in its container's own files. An engine exports those changes only
//! together with the whole image.

mod layer;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsString;
use std::fs::Metadata;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fs, io};

use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, statfs};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{AccessFlags, access};
use playbook_protocol::{Outcome, Value};
use playbook_system::channel::JobLink;
use playbook_system::sync::lock;

/// The root folder as it was before the step.
#[derive(Default)]
pub struct Root(Mutex<Option<RootListing>>);

struct RootListing {
    /// When the listing was made, in seconds and nanoseconds.
    time: (i64, i64),
    /// The inode of each folder that can be read, and the names in it.
    folders: HashMap<PathBuf, (u64, HashSet<OsString>)>,
    /// The folders that cannot be read.
    unreadable: HashSet<PathBuf>,
    mount_points: HashSet<PathBuf>,
    skips_closed: bool,
}

#[derive(Default)]
struct Changes {
    written: BTreeSet<PathBuf>,
    removed: Vec<PathBuf>,
}

impl Root {
    pub async fn list(&self, skips_closed: bool) -> Outcome {
        let listing = tokio::task::spawn_blocking(move || RootListing::new(skips_closed));
        *lock(&self.0) = Some(listing.await.map_err(io::Error::other)??);
        Ok(Value::Null)
    }

    /// Sends the changes since `list` as a layer. Fails if a change might be hidden or unreadable.
    pub async fn send_changes(&self, link: &JobLink) -> Outcome {
        let listing =
            lock(&self.0).take().ok_or_else(|| io::Error::other("its files were not listed"))?;
        let link = link.clone();
        let sent = tokio::task::spawn_blocking(move || layer::send(&listing.changes()?, link));
        sent.await.map_err(io::Error::other)??;
        Ok(Value::Null)
    }
}

impl RootListing {
    fn new(skips_closed: bool) -> io::Result<Self> {
        let now = clock_gettime(ClockId::CLOCK_REALTIME)?;
        let mount_points = mount_points()?;
        let mut folders = HashMap::new();
        let mut unreadable = HashSet::new();
        let mut pending = vec![PathBuf::from("/")];
        while let Some(folder) = pending.pop() {
            let Ok(entries) = fs::read_dir(&folder) else {
                unreadable.insert(folder);
                continue;
            };
            let mut names = HashSet::new();
            for entry in entries {
                let entry = entry?;
                if entry.file_type()?.is_dir() && !mount_points.contains(&entry.path()) {
                    pending.push(entry.path());
                }
                names.insert(entry.file_name());
            }
            let inode = folder.symlink_metadata()?.ino();
            folders.insert(folder, (inode, names));
        }
        // Files get their times from a clock that lags by up to a tick.
        while clock_gettime(ClockId::CLOCK_REALTIME_COARSE)? <= now {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Ok(Self {
            time: (now.tv_sec(), now.tv_nsec()),
            folders,
            unreadable,
            mount_points,
            skips_closed,
        })
    }

    fn changes(&self) -> io::Result<Changes> {
        // The kernel's overlay copies a file up before a change, which updates the times of the
        // file's folder.
        let shows_in_folders = statfs("/")?.filesystem_type() == OVERLAYFS_SUPER_MAGIC;
        let mut changes = Changes::default();
        // Each folder goes with whether it lies in one that is new, or has been moved.
        let mut pending = vec![(PathBuf::from("/"), false)];
        while let Some((folder, is_in_new)) = pending.pop() {
            let metadata = fs_err::symlink_metadata(&folder)?;
            let before = self.folders.get(&folder);
            let is_touched = self.is_touched(&metadata);
            if self.unreadable.contains(&folder) {
                if self.skips_closed
                    && !is_touched
                    && !is_in_new
                    && access(&folder, AccessFlags::X_OK).is_err()
                {
                    continue;
                }
                return Err(io::Error::other(format!("{} could not be listed", folder.display())));
            }
            let is_new =
                is_in_new || before.is_none_or(|(inode, _)| is_touched && *inode != metadata.ino());
            changes.written.extend((is_touched || is_new).then(|| folder.clone()));
            let mut gone = before.map(|(_, names)| names.clone()).unwrap_or_default();
            for entry in fs_err::read_dir(&folder)? {
                let entry = entry?;
                let path = entry.path();
                let is_old = gone.remove(&entry.file_name());
                if self.mount_points.contains(&path) {
                    continue;
                }
                if entry.file_type()?.is_dir() {
                    pending.push((path, is_new || !is_old));
                } else if is_new
                    || !is_old
                    || (is_touched || !shows_in_folders) && self.is_touched(&entry.metadata()?)
                {
                    changes.written.insert(path);
                }
            }
            changes.removed.extend(gone.into_iter().map(|name| folder.join(name)));
        }
        let above: Vec<_> = changes
            .written
            .iter()
            .chain(&changes.removed)
            .flat_map(|path| path.ancestors().skip(1))
            .map(PathBuf::from)
            .collect();
        changes.written.extend(above);
        changes.written.remove(Path::new("/"));
        Ok(changes)
    }

    fn is_touched(&self, file: &Metadata) -> bool {
        (file.ctime(), file.ctime_nsec()) >= self.time
    }
}

fn mount_points() -> io::Result<HashSet<PathBuf>> {
    let table = fs_err::read("/proc/self/mountinfo")?;
    let fields = table
        .split(|byte| *byte == b'\n')
        .filter_map(|line| line.split(|byte| *byte == b' ').nth(4));
    Ok(fields.map(unescaped).filter(|path| path != Path::new("/")).collect())
}

/// Decodes a path of `mountinfo`, where a space, a tab, a line break or a backslash is a backslash
/// and three octal digits.
fn unescaped(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}
