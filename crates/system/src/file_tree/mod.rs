//! Takes in a tree of files that is not to be trusted. Nothing of it is written, or points, outside
//! its own place, and none of it appears there before all has arrived.

mod staging;

use std::fs::Permissions;
use std::io;
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use fs_err as fs;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{AccessFlags, access};
use playbook_protocol::{Piece, Timestamp};
use tar::EntryType;

use self::staging::Staging;
pub use self::staging::{PREFIX as STAGING, remove_abandoned};
use crate::protected;

pub struct Inbox {
    target: PathBuf,
    /// Beside the target. It holds no link until it is sealed, so no path in it can lead out.
    staging: Staging,
    file: Option<fs::File>,
    links: Vec<(PathBuf, PathBuf)>,
    /// The modification time of each path.
    times: Vec<(PathBuf, Timestamp)>,
}

impl Inbox {
    /// The tree's root, which may be a file, is to become `target`. No link may have got into its path.
    pub fn new(target: &Path) -> io::Result<Self> {
        if let Some(link) = target.ancestors().skip(1).find(|folder| folder.is_symlink()) {
            return Err(io::Error::other(format!("{} has become a link", link.display())));
        }
        // A folder that is there may be a mount, or be the only one that we can write to.
        let near = if is_folder(target) { target } else { target.parent().unwrap_or(target) };
        let staging = Staging::new_in(near)?;
        Ok(Self {
            target: target.into(),
            staging,
            file: None,
            links: Vec::new(),
            times: Vec::new(),
        })
    }

    pub fn take(&mut self, piece: Piece) -> io::Result<()> {
        let permissions = |mode: u32| Permissions::from_mode(mode & 0o777);
        if let Piece::Folder { path, modified, .. }
        | Piece::File { path, modified, .. }
        | Piece::Link { path, modified, .. } = &piece
        {
            self.times.push((inner_path(path.as_ref())?.into(), *modified));
        }
        match piece {
            Piece::Folder { path, mode, .. } => {
                let path = self.staged(path.as_ref())?;
                fs::create_dir_all(&path)?;
                // We must be able to fill it, and later to replace it.
                fs::set_permissions(path, permissions(mode | 0o700))
            }
            Piece::File { path, mode, .. } => {
                let path = self.staged(path.as_ref())?;
                let _ = fs::remove_file(&path);
                self.file.insert(fs::File::create(path)?).set_permissions(permissions(mode))
            }
            Piece::Data(bytes) => self.file.as_mut().map_or(Ok(()), |file| file.write_all(&bytes)),
            Piece::Link { path, target, .. } => {
                self.staged(path.as_ref())?;
                self.links.push((path.into(), target.into()));
                Ok(())
            }
            Piece::End => Ok(()),
        }
    }

    /// Takes an archive whose paths all start with the name of its root.
    pub fn take_archive(&mut self, archive: &mut tar::Archive<impl Read>) -> io::Result<()> {
        let inner = |path: &Path| path.components().skip(1).collect::<PathBuf>();
        for entry in archive.entries()? {
            let mut entry = entry?;
            let (path, mode) = (inner(&entry.path()?).into_os_string(), entry.header().mode()?);
            let modified = (entry.header().mtime()?.try_into().unwrap_or(0), 0);
            let target = entry.link_name()?.unwrap_or_default().into_owned();
            let mut contents: Box<dyn Read> = match entry.header().entry_type() {
                EntryType::Regular => Box::new(&mut entry),
                EntryType::Link => Box::new(fs::File::open(self.staged(&inner(&target))?)?),
                EntryType::Directory => {
                    self.take(Piece::Folder { path, mode, modified })?;
                    continue;
                }
                EntryType::Symlink => {
                    self.take(Piece::Link { path, target: target.into(), modified })?;
                    continue;
                }
                _ => continue,
            };
            self.take(Piece::File { path, mode, modified })?;
            self.file.as_mut().map(|file| io::copy(&mut contents, file)).transpose()?;
        }
        Ok(())
    }

    /// Takes a copy of `path`, which lies under `root` on this machine. A folder comes empty.
    pub fn take_copy(&mut self, root: &Path, path: &Path) -> io::Result<()> {
        let original = root.join(path);
        let metadata = fs::symlink_metadata(&original)?;
        let (path, mode) = (path.into(), metadata.mode());
        let modified = (metadata.mtime(), metadata.mtime_nsec());
        if metadata.is_dir() {
            return self.take(Piece::Folder { path, mode, modified });
        } else if metadata.is_symlink() {
            return self.take(Piece::Link {
                path,
                target: fs::read_link(original)?.into(),
                modified,
            });
        }
        self.take(Piece::File { path, mode, modified })?;
        let mut original = fs::File::open(original)?;
        self.file
            .as_mut()
            .map_or(Ok(0), |file| io::copy(original.file_mut(), file.file_mut()))
            .map(drop)
    }

    /// Completes the tree once all has arrived. Returns the links that are left out, since they lead outside.
    pub fn seal(&mut self) -> Vec<PathBuf> {
        self.file = None;
        let (tree, mut left_out) = (self.tree(), Vec::new());
        for (path, target) in self.links.drain(..) {
            // The folders above all links are real by now, so none is made behind another.
            let link = || std::os::unix::fs::symlink(&target, tree.join(&path));
            if !stays_inside(&path, &target) || link().is_err() {
                left_out.push(self.target.join(path));
            }
        }
        set_times(&tree, &self.times);
        left_out
    }

    /// Seals the tree, and lays it over what is there. Returns what `seal` does.
    pub fn deliver(&mut self) -> io::Result<Vec<PathBuf>> {
        let left_out = self.seal();
        self.spare_protected_places()?;
        // Filling a folder that was there changes its time, so that is set once more.
        let (tree, mut folders) = (self.tree(), self.times.clone());
        folders.retain(|(path, _)| path != Path::new("") && is_folder(&tree.join(path)));
        if tree.exists() {
            merge(&tree, &self.target)?;
        }
        set_times(&self.target, &folders);
        Ok(left_out)
    }

    /// Where the files are until they are delivered.
    pub fn tree(&self) -> PathBuf {
        self.staging.path.join("tree")
    }

    /// Fails if the tree holds a protected place, or a file or link on the way to one.
    pub fn spare_protected_places(&self) -> io::Result<()> {
        let tree = self.tree();
        let staged = |path: &Path| Some(within(&tree, path.strip_prefix(&self.target).ok()?));
        let is_there = |path: &PathBuf| path.symlink_metadata().is_ok();
        for place in protected::all() {
            let mut own = place.links.iter().chain([&place.path]).filter_map(|path| staged(path));
            let mut above = place.path.ancestors().filter_map(staged);
            if place.includes(&self.target)
                || own.any(|path| is_there(&path))
                || above.any(|path| is_there(&path) && !is_folder(&path))
            {
                let message = format!("it would change {}", place.describe());
                return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
            }
        }
        Ok(())
    }

    /// Also makes the folders above it.
    fn staged(&self, path: &Path) -> io::Result<PathBuf> {
        let staged = within(&self.tree(), inner_path(path)?);
        staged.parent().map(fs::create_dir_all).transpose()?;
        Ok(staged)
    }
}

/// Fails if `target`, or the nearest folder above it that exists, takes no new file.
pub fn check_writable(target: &Path) -> io::Result<()> {
    let nearest = target.ancestors().find(|path| path.symlink_metadata().is_ok()).unwrap_or(target);
    let checked = if nearest.is_dir() {
        access(nearest, AccessFlags::W_OK | AccessFlags::X_OK).map_err(nix::errno::Errno::desc)
    } else {
        Err("it is no folder")
    };
    checked.map_err(|why| io::Error::other(format!("cannot write to {}: {why}", nearest.display())))
}

fn inner_path(path: &Path) -> io::Result<&Path> {
    if path.components().all(|part| matches!(part, Component::Normal(_))) {
        return Ok(path);
    }
    Err(io::Error::other(format!("{} leads out of its folder", path.display())))
}

/// `Path::join` would end a file's path in a slash, if `path` is empty.
fn within(root: &Path, path: &Path) -> PathBuf {
    root.join(path).components().collect()
}

fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir())
}

/// A file system that takes no time, or a folder of another user's, keeps the time that it has.
fn set_times(root: &Path, times: &[(PathBuf, Timestamp)]) {
    for (path, (seconds, nanoseconds)) in times {
        let time = TimeSpec::new(*seconds, *nanoseconds);
        let flags = UtimensatFlags::NoFollowSymlink;
        let _ = utimensat(AT_FDCWD, &within(root, path), &TimeSpec::UTIME_OMIT, &time, flags);
    }
}

/// It may climb first, but never after a name, which may be another link.
fn stays_inside(link: &Path, target: &Path) -> bool {
    let parts = || target.components().filter(|part| *part != Component::CurDir);
    let climbs = parts().take_while(|part| *part == Component::ParentDir).count();
    climbs < link.components().count()
        && parts().skip(climbs).all(|part| matches!(part, Component::Normal(_)))
}

/// A link that is in the way is replaced, and never followed.
fn merge(from: &Path, to: &Path) -> io::Result<()> {
    if is_folder(from) && !is_folder(to) {
        let _ = fs::remove_file(to);
    }
    if !is_folder(to) {
        return fs::rename(from, to);
    }
    if !is_folder(from) {
        return Err(io::Error::other(format!("{} is a folder, and this is a file", to.display())));
    }
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        merge(&from.join(&name), &to.join(&name))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_written_or_points_outside() {
        let outer = tempfile::tempdir().unwrap();
        let target = outer.path().canonicalize().unwrap().join("target");
        let mut inbox = Inbox::new(&target).unwrap();
        let file = |path: &str| Piece::File { path: path.into(), mode: 0o4755, modified: (0, 0) };
        for path in ["../escaped", "/escaped", "a/../../../escaped"] {
            assert!(inbox.take(file(path)).is_err(), "{path}");
        }
        let links = [
            ("a/up", ".."),
            ("a/two", "up/.."),
            ("out", ".."),
            ("root", "/"),
            ("way", "a"),
            ("way/deep", ".."),
        ];
        for (path, target) in links {
            inbox
                .take(Piece::Link { path: path.into(), target: target.into(), modified: (0, 0) })
                .unwrap();
        }
        inbox.take(file("out/file")).unwrap();
        let left_out = inbox.deliver().unwrap();
        drop(inbox);
        assert_eq!(left_out, ["a/two", "out", "root", "way"].map(|path| target.join(path)));
        assert_eq!(fs::read_dir(outer.path()).unwrap().count(), 1);
        assert_eq!(
            fs::metadata(target.join("a/up/out/file")).unwrap().permissions().mode() & 0o7777,
            0o755
        );
    }
}
