//! Converts between entries and the members of a tar archive, which is what engines exchange.

use std::io;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use playbook_protocol::{Entry, EntryKind, FileStat, Timestamp};
use tar::{Builder, EntryType, Header};

/// An entry of an archive, with its paths as the archive gives them.
pub struct Member {
    pub entry: Entry,
    /// For a hard link, which arrives as a file: the earlier member that has its contents.
    pub original: Option<PathBuf>,
}

impl Member {
    /// Returns `None` for a pipe or a device.
    pub fn of(raw: &tar::Entry<impl Read>) -> io::Result<Option<Self>> {
        let header = raw.header();
        let target = raw.link_name()?.unwrap_or_default().into_owned();
        let (kind, original) = match header.entry_type() {
            EntryType::Directory => (EntryKind::Folder, None),
            EntryType::Regular => (EntryKind::File, None),
            EntryType::Link => (EntryKind::File, Some(target)),
            EntryType::Symlink => (EntryKind::Link(target.into()), None),
            _ => return Ok(None),
        };
        let modified = Timestamp::from_seconds(header.mtime()?.try_into().unwrap_or(0));
        let stat = FileStat { mode: header.mode()?, size: raw.size(), modified };
        let entry = Entry { path: raw.path()?.into_owned().into(), kind, stat };
        Ok(Some(Self { entry, original }))
    }
}

/// Adds `entry` with the given owner. For a file, `contents` must have exactly the stated size.
pub fn append(
    archive: &mut Builder<impl Write>,
    entry: &Entry,
    (uid, gid): (u32, u32),
    contents: impl Read,
) -> io::Result<()> {
    let mut header = Header::new_gnu();
    header.set_mode(entry.stat.mode);
    header.set_mtime(entry.stat.modified.seconds.cast_unsigned());
    header.set_uid(uid.into());
    header.set_gid(gid.into());
    header.set_size(0);
    match &entry.kind {
        EntryKind::Folder => {
            header.set_entry_type(EntryType::Directory);
            archive.append_data(&mut header, &entry.path, io::empty())
        }
        EntryKind::File => {
            header.set_entry_type(EntryType::Regular);
            header.set_size(entry.stat.size);
            archive.append_data(&mut header, &entry.path, contents)
        }
        EntryKind::Link(target) => {
            header.set_entry_type(EntryType::Symlink);
            archive.append_link(&mut header, &entry.path, target)
        }
    }
}

/// Removes the root's name, with which an engine starts every path. Podman names a volume's root
/// `/`.
pub fn below_root(path: &Path) -> PathBuf {
    path.components().skip(1).collect()
}
