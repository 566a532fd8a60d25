//! Packs a tree of files into an archive, and unpacks it again, transferring only what has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, Metadata};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use playbook_format::paths;
use playbook_format::pattern::Ignore;
use playbook_protocol::{Entry, EntryKind};
use playbook_system::file_tree::archive::{Member, append, below_root};
use playbook_system::file_tree::{
    LocalEntry, Replacement, Walk, leads_outside, remove_entry, within,
};
use playbook_system::protected;
use playbook_system::run_context::RunContext;
use sha2::{Digest, Sha256};
use tar::{Archive, Builder};

/// A uid and a gid.
pub type Owner = (u32, u32);

/// How a private copy differs from its original.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub owner: Option<Owner>,
    pub ignore: Ignore,
    /// The files of secrets, which are left out.
    pub withheld: Vec<PathBuf>,
}

/// The files that the engine has, by their paths within the tree.
#[derive(Clone, Default)]
pub struct Manifest(BTreeMap<PathBuf, Sent>);

#[derive(Clone)]
struct Sent {
    /// Detects a change on the host.
    stamp: Stamp,
    /// Detects a change on the engine, where times are kept only to the second.
    content: Content,
}

/// The metadata that changes whenever a file does.
#[derive(Clone, PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
}

#[derive(Clone, PartialEq)]
enum Content {
    Folder,
    File { digest: [u8; 32], mode: u32 },
    Link(PathBuf),
}

impl Content {
    fn of(entry: &Entry, digest: Sha256) -> Self {
        match &entry.kind {
            EntryKind::Folder => Self::Folder,
            EntryKind::File => {
                Self::File { digest: digest.finalize().into(), mode: entry.stat.mode & 0o777 }
            }
            EntryKind::Link(target) => Self::Link(target.into()),
        }
    }
}

/// What `Manifest::pack` has added, and what it could not read.
#[derive(Default)]
pub struct Packed {
    pub bytes: u64,
    pub unreadable: Vec<PathBuf>,
}

fn stamp(metadata: &Metadata) -> Stamp {
    Stamp {
        inode: metadata.ino(),
        size: metadata.size(),
        changed_seconds: metadata.ctime(),
        changed_nanoseconds: metadata.ctime_nsec(),
    }
}

impl Manifest {
    /// Adds what is new or changed under `root` to `archive`, under `target`. Sockets and devices
    /// are left out.
    pub fn pack(
        &mut self,
        archive: &mut Builder<impl Write>,
        root: &Path,
        target: &str,
        Snapshot { owner, ignore, withheld }: &Snapshot,
    ) -> io::Result<Packed> {
        let mut packed = Packed::default();
        let target = Path::new(target.trim_start_matches('/'));
        let walk = Walk::new(root.components().collect(), PathBuf::new()).ignoring(ignore);
        for found in walk.skipping(|path| withheld.iter().any(|secret| secret == path)) {
            let (added, path) = match found {
                Ok(found) => (self.add_if_changed(archive, &found, target, *owner), found.path),
                Err(unreadable) => (Err(unreadable.source), unreadable.path),
            };
            match added {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    packed.unreadable.push(path);
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                other => packed.bytes += other?,
            }
        }
        Ok(packed)
    }

    /// Forgets the entries that are no longer under `root`, and returns them with each folder after
    /// its contents.
    pub fn take_deleted(&mut self, root: &Path) -> Vec<PathBuf> {
        let is_gone = |name: &PathBuf, _: &mut Sent| {
            fs::symlink_metadata(within(root, name)).is_err_and(|it| {
                matches!(it.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
            })
        };
        let mut names: Vec<_> = self.0.extract_if(.., is_gone).map(|(name, _)| name).collect();
        names.reverse();
        names
    }

    /// Returns the number of bytes of contents that were added.
    fn add_if_changed(
        &mut self,
        archive: &mut Builder<impl Write>,
        found: &LocalEntry,
        target: &Path,
        owner: Option<Owner>,
    ) -> io::Result<u64> {
        let LocalEntry { name, metadata, .. } = found;
        if self.0.get(name).is_some_and(|sent| sent.stamp == stamp(metadata)) {
            return Ok(0);
        }
        let mut reader = found.open()?;
        let entry = Entry { path: within(target, name).into(), ..reader.entry.clone() };
        let mut contents = Hashing(reader.padded(), Sha256::new());
        append(archive, &entry, owner.unwrap_or((metadata.uid(), metadata.gid())), &mut contents)?;
        let content = Content::of(&entry, contents.1);
        self.0.insert(name.clone(), Sent { stamp: stamp(metadata), content });
        Ok(if metadata.is_file() { metadata.len() } else { 0 })
    }

    /// Applies under `root` the changes that the container has made, and returns their number. A
    /// file that has changed only on the host stays as it is.
    pub fn unpack(
        &mut self,
        mut archive: Archive<impl Read>,
        root: &Path,
        run: &RunContext,
    ) -> io::Result<usize> {
        let protected = protected::all(run);
        let mut seen = BTreeSet::new();
        let mut changes = 0;
        for entry in archive.entries()? {
            let mut entry = entry?;
            let relative = relative_path(&entry.path()?)?;
            let path = within(root, &relative);
            seen.insert(relative.clone());
            if protected.iter().any(|place| place.includes(&path)) {
                continue;
            }
            let known = self.0.get(&relative).map(|sent| &sent.content);
            if let Some(content) = extract(&mut entry, root, &path, known)? {
                changes += 1;
                self.0.insert(
                    relative,
                    Sent { stamp: stamp(&fs::symlink_metadata(&path)?), content },
                );
            }
        }
        // An archive that broke off between two entries looks like one of fewer files.
        if archive.into_inner().read(&mut [0])? == 0 {
            return Err(io::Error::other("the archive broke off"));
        }
        for (relative, sent) in self
            .0
            .extract_if(.., |relative, _| !seen.contains(relative))
            .collect::<Vec<_>>()
            .iter()
            .rev()
        {
            let path = within(root, relative);
            let untouched = has_no_link_above(&path)
                && !protected.iter().any(|place| place.includes(&path))
                && fs::symlink_metadata(&path)
                    .is_ok_and(|now| now.is_dir() || stamp(&now) == sent.stamp);
            changes += usize::from(untouched && remove_entry(&path));
        }
        Ok(changes)
    }
}

/// Validates a path of the archive, and returns it without the name of the root.
fn relative_path(path: &Path) -> io::Result<PathBuf> {
    if path.components().any(|part| part == Component::ParentDir) {
        return Err(leads_outside(path));
    }
    Ok(below_root(path))
}

fn has_no_link_above(path: &Path) -> bool {
    path.parent().is_some_and(|parent| paths::resolve(parent) == parent)
}

/// Writes `raw` to `path` and returns its content, unless the content equals `known`.
fn extract(
    raw: &mut tar::Entry<impl Read>,
    root: &Path,
    path: &Path,
    known: Option<&Content>,
) -> io::Result<Option<Content>> {
    if !has_no_link_above(path) {
        return Err(io::Error::other(format!("{} lies behind a link", path.display())));
    }
    let Some(Member { entry, original }) = Member::of(raw)? else { return Ok(None) };
    let source: Box<dyn Read> = match original {
        Some(original) => {
            let original = within(root, &relative_path(&original)?);
            if paths::resolve(&original) != original {
                return Err(io::Error::other(format!("{} is a link to a link", path.display())));
            }
            Box::new(File::open(original)?)
        }
        None => Box::new(raw),
    };
    let mut source = Hashing(source, Sha256::new());
    let mut replacement = Replacement::new(entry, path.parent().unwrap_or(root))?;
    io::copy(&mut source, &mut replacement)?;
    let content = Content::of(replacement.entry(), source.1);
    if known == Some(&content) {
        return Ok(None);
    }
    replacement.commit(path)?;
    Ok(Some(content))
}

/// A reader that hashes all that is read.
struct Hashing<R>(R, Sha256);

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.update(&buffer[..length]);
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use tar::{EntryType, Header};

    use super::*;

    /// Unpacks an archive of `(name, link)` entries, less `cut` bytes. An empty link makes a file.
    fn unpack(root: &Path, entries: &[(&str, &str)], cut: usize) -> io::Result<usize> {
        let mut archive = Builder::new(Vec::new());
        for (name, link) in entries {
            let mut header = Header::new_gnu();
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_entry_type(if link.is_empty() {
                EntryType::Regular
            } else {
                EntryType::Symlink
            });
            header.set_link_name_literal(link)?;
            header.set_mode(0o4755);
            header.set_size(0);
            header.set_cksum();
            archive.append(&header, io::empty())?;
        }
        let bytes = archive.into_inner()?;
        Manifest::default().unpack(
            Archive::new(&bytes[..bytes.len() - cut]),
            root,
            &RunContext::from_process(),
        )
    }

    #[test]
    fn an_archive_cannot_write_outside_its_folder() {
        let outer = tempfile::tempdir().unwrap();
        let root = outer.path().canonicalize().unwrap().join("root");
        fs::create_dir(&root).unwrap();
        assert!(unpack(&root, &[("top/../escaped", "")], 0).is_err());
        assert!(unpack(&root, &[("top/link", ".."), ("top/link/escaped", "")], 0).is_err());
        assert_eq!(unpack(&root, &[("top/file", "../escaped"), ("top/file", "")], 0).unwrap(), 2);
        assert!(!outer.path().join("escaped").exists());
        assert_eq!(fs::metadata(root.join("file")).unwrap().mode() & 0o7777, 0o755);
        assert!(unpack(&root, &[("top/file", "")], 1024).is_err());
    }
}
