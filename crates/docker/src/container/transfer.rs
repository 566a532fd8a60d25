//! A tree of files as an archive, and back, as far as it has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, Metadata};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use playbook_format::paths;
use playbook_format::pattern::Ignore;
use playbook_system::protected;
use sha2::{Digest, Sha256};
use tar::{Archive, Builder, EntryType, Header};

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

/// What the far side has, by its path within the tree.
#[derive(Clone, Default)]
pub struct Manifest(BTreeMap<PathBuf, Sent>);

#[derive(Clone)]
struct Sent {
    /// Tells whether it has changed here.
    stamp: Stamp,
    /// Tells whether it has changed there, where times are kept only to the second.
    content: Content,
}

type Stamp = (u64, u64, i64, i64);

#[derive(Clone, PartialEq)]
enum Content {
    Folder,
    File { digest: [u8; 32], mode: u32 },
    Link(PathBuf),
}

#[derive(Default)]
pub struct Packed {
    pub bytes: u64,
    pub unreadable: Vec<PathBuf>,
}

fn stamp(metadata: &Metadata) -> Stamp {
    (metadata.ino(), metadata.size(), metadata.ctime(), metadata.ctime_nsec())
}

/// `Path::join` would end a file's path in a slash.
fn within(root: &Path, relative: &Path) -> PathBuf {
    root.join(relative).components().collect()
}

impl Manifest {
    /// Adds what is new or changed under `root`, to land at `target`. Sockets and devices stay.
    pub fn pack(
        &mut self,
        archive: &mut Builder<impl Write>,
        root: &Path,
        target: &str,
        Snapshot { owner, ignore, withheld }: &Snapshot,
    ) -> io::Result<Packed> {
        let mut packed = Packed::default();
        let mut pending = vec![PathBuf::new()];
        while let Some(relative) = pending.pop() {
            let is_excluded = ignore.excludes(&relative);
            let path = within(root, &relative);
            if is_excluded && !ignore.may_spare_within(&relative) || withheld.contains(&path) {
                continue;
            }
            let name = within(Path::new(target.trim_start_matches('/')), &relative);
            let added = fs::symlink_metadata(&path).and_then(|metadata| {
                if metadata.is_dir() {
                    pending.extend(
                        fs::read_dir(&path)?
                            .flatten()
                            .map(|entry| relative.join(entry.file_name())),
                    );
                }
                if (!is_excluded || metadata.is_dir())
                    && self.0.get(&relative).is_none_or(|sent| sent.stamp != stamp(&metadata))
                    && let Some(content) = append(archive, &path, &name, &metadata, *owner)?
                {
                    packed.bytes += if metadata.is_file() { metadata.len() } else { 0 };
                    self.0.insert(relative, Sent { stamp: stamp(&metadata), content });
                }
                Ok(())
            });
            match added {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    packed.unreadable.push(path);
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                other => other?,
            }
        }
        Ok(packed)
    }

    /// Makes the changes under `root` that the far side has made, and returns their number. What
    /// has changed only here stays as it is.
    pub fn unpack(&mut self, mut archive: Archive<impl Read>, root: &Path) -> io::Result<usize> {
        let protected = protected::all();
        let (mut seen, mut changes) = (BTreeSet::new(), 0);
        for entry in archive.entries()? {
            let mut entry = entry?;
            let relative = inner(&entry.path()?)?;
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
            changes += usize::from(
                untouched && fs::remove_file(&path).or_else(|_| fs::remove_dir(&path)).is_ok(),
            );
        }
        Ok(changes)
    }
}

fn append(
    archive: &mut Builder<impl Write>,
    path: &Path,
    name: &Path,
    metadata: &Metadata,
    owner: Option<Owner>,
) -> io::Result<Option<Content>> {
    let mut header = Header::new_gnu();
    header.set_metadata(metadata);
    if let Some((uid, gid)) = owner {
        header.set_uid(uid.into());
        header.set_gid(gid.into());
    }
    if metadata.is_symlink() {
        let target = fs::read_link(path)?;
        archive.append_link(&mut header, name, &target)?;
        Ok(Some(Content::Link(target)))
    } else if metadata.is_dir() {
        archive.append_data(&mut header, name, io::empty()).map(|()| Some(Content::Folder))
    } else if metadata.is_file() {
        // Exactly the size in its header, even if it changes meanwhile.
        let mut file =
            Hashing(File::open(path)?.chain(io::repeat(0)).take(metadata.len()), Sha256::new());
        archive.append_data(&mut header, name, &mut file)?;
        Ok(Some(Content::File { digest: file.1.finalize().into(), mode: metadata.mode() & 0o777 }))
    } else {
        Ok(None)
    }
}

/// A path of the archive, without the name of the folder that was asked for. Podman
/// calls a volume's root `/`.
fn inner(path: &Path) -> io::Result<PathBuf> {
    if path.components().any(|part| part == Component::ParentDir) {
        return Err(io::Error::other(format!("{} leads out of its folder", path.display())));
    }
    Ok(path.components().skip(1).collect())
}

fn has_no_link_above(path: &Path) -> bool {
    path.parent().is_some_and(|parent| paths::resolve(parent) == parent)
}

/// Writes `entry` to `path`, unless it is as `known`.
fn extract(
    entry: &mut tar::Entry<impl Read>,
    root: &Path,
    path: &Path,
    known: Option<&Content>,
) -> io::Result<Option<Content>> {
    if !has_no_link_above(path) {
        return Err(io::Error::other(format!("{} lies behind a link", path.display())));
    }
    let (kind, mode) = (entry.header().entry_type(), entry.header().mode()? & 0o777);
    let link = entry.link_name()?.unwrap_or_default().into_owned();
    let mut written = None;
    let content = match kind {
        EntryType::Directory => Content::Folder,
        EntryType::Symlink => Content::Link(link),
        EntryType::Regular | EntryType::Link => {
            let modified = UNIX_EPOCH + Duration::from_secs(entry.header().mtime()?.min(1 << 40));
            let original = within(root, &inner(&link)?);
            let source: Box<dyn Read> = match kind {
                EntryType::Link if paths::resolve(&original) == original => {
                    Box::new(File::open(original)?)
                }
                EntryType::Link => {
                    return Err(io::Error::other(format!(
                        "{} is a link to a link",
                        path.display()
                    )));
                }
                _ => Box::new(entry),
            };
            let mut source = Hashing(source, Sha256::new());
            let mut file = tempfile::Builder::new()
                .prefix(".playbook-")
                .tempfile_in(path.parent().unwrap_or(root))?;
            io::copy(&mut source, &mut file)?;
            file.as_file().set_permissions(PermissionsExt::from_mode(mode))?;
            file.as_file().set_modified(modified)?;
            written = Some(file);
            Content::File { digest: source.1.finalize().into(), mode }
        }
        _ => return Ok(None),
    };
    if known == Some(&content) {
        return Ok(None);
    }
    match fs::symlink_metadata(path) {
        Ok(old) if old.is_dir() && content != Content::Folder => fs_err::remove_dir_all(path)?,
        Ok(old) if !old.is_dir() && written.is_none() => fs_err::remove_file(path)?,
        _ => {}
    }
    match (&content, written) {
        (Content::Link(target), _) => fs_err::os::unix::fs::symlink(target, path)?,
        (_, Some(file)) => drop(file.persist(path)?),
        _ => fs_err::create_dir_all(path)?,
    }
    Ok(Some(content))
}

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
    use super::*;

    /// Entries as (name, link), where an empty link makes a file.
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
        Manifest::default().unpack(Archive::new(&bytes[..bytes.len() - cut]), root)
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
