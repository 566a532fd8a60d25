//! Takes in a tree of files that is not to be trusted. Nothing of it is written, or points, outside
//! its own place, and none of it appears there before all has arrived.

use std::fs::Permissions;
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use fs_err as fs;
use playbook_wire::Piece;
use tar::EntryType;
use tempfile::TempDir;

use crate::folders;

/// How the name of a folder starts whose files are still arriving.
pub const STAGING: &str = ".playbook-inbox-";

pub struct Inbox {
    target: PathBuf,
    /// Beside the target. It holds no link until the end, so no path in it can lead out.
    staging: TempDir,
    file: Option<fs::File>,
    links: Vec<(PathBuf, PathBuf)>,
}

impl Inbox {
    /// The tree's root, which may be a file, is to become `target`. No link may have got into its path.
    pub fn new(target: &Path) -> io::Result<Self> {
        if let Some(link) = target.ancestors().skip(1).find(|folder| folder.is_symlink()) {
            return Err(io::Error::other(format!("{} has become a link", link.display())));
        }
        // A folder that is there may be a mount, or be the only one that we can write to.
        let is_folder = target.symlink_metadata().is_ok_and(|metadata| metadata.is_dir());
        let near = if is_folder { target } else { target.parent().unwrap_or(target) };
        fs::create_dir_all(near)?;
        let staging = tempfile::Builder::new().prefix(STAGING).tempdir_in(near)?;
        Ok(Self { target: target.into(), staging, file: None, links: Vec::new() })
    }

    pub fn take(&mut self, piece: Piece) -> io::Result<()> {
        let permissions = |mode: u32| Permissions::from_mode(mode & 0o777);
        match piece {
            Piece::Folder { path, mode } => {
                let path = self.staged(path.as_ref())?;
                fs::create_dir_all(&path)?;
                // We must be able to fill it, and later to replace it.
                fs::set_permissions(path, permissions(mode | 0o700))
            }
            Piece::File { path, mode } => {
                let path = self.staged(path.as_ref())?;
                let _ = fs::remove_file(&path);
                self.file.insert(fs::File::create(path)?).set_permissions(permissions(mode))
            }
            Piece::Data(bytes) => self.file.as_mut().map_or(Ok(()), |file| file.write_all(&bytes)),
            Piece::Link { path, target } => {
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
            let target = entry.link_name()?.unwrap_or_default().into_owned();
            let mut contents: Box<dyn Read> = match entry.header().entry_type() {
                EntryType::Regular => Box::new(&mut entry),
                EntryType::Link => Box::new(fs::File::open(self.staged(&inner(&target))?)?),
                EntryType::Directory => {
                    self.take(Piece::Folder { path, mode })?;
                    continue;
                }
                EntryType::Symlink => {
                    self.take(Piece::Link { path, target: target.into() })?;
                    continue;
                }
                _ => continue,
            };
            self.take(Piece::File { path, mode })?;
            self.file.as_mut().map(|file| io::copy(&mut contents, file)).transpose()?;
        }
        Ok(())
    }

    /// Lays the tree over what is there, or with `replace` takes its place. Returns the links that
    /// are left out, since they lead outside.
    pub fn deliver(self, replace: bool) -> io::Result<Vec<PathBuf>> {
        let mut left_out = Vec::new();
        let tree = self.tree();
        for (path, target) in &self.links {
            // The folders above all links are real by now, so none is made behind another.
            let link = || std::os::unix::fs::symlink(target, tree.join(path));
            if !stays_inside(path, target) || link().is_err() {
                left_out.push(self.target.join(path));
            }
        }
        if replace && self.staging.path().starts_with(&self.target) {
            for entry in fs::read_dir(&self.target)? {
                let path = entry?.path();
                if path != self.staging.path() {
                    fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
                }
            }
        }
        if tree.exists() {
            let cache = folders::plugin_cache().map(|cache| folders::resolve(&cache));
            merge(&tree, &self.target, cache.as_deref())?;
        }
        Ok(left_out)
    }

    fn tree(&self) -> PathBuf {
        self.staging.path().join("tree")
    }

    /// Also makes the folders above it.
    fn staged(&self, path: &Path) -> io::Result<PathBuf> {
        if !path.components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(io::Error::other(format!("{} leads out of its folder", path.display())));
        }
        let staged: PathBuf = self.tree().join(path).components().collect();
        staged.parent().map(fs::create_dir_all).transpose()?;
        Ok(staged)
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
fn merge(from: &Path, to: &Path, plugin_cache: Option<&Path>) -> io::Result<()> {
    let is_folder = |path: &Path| path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir());
    let holds_cache = plugin_cache.is_some_and(|cache| cache.starts_with(to));
    if plugin_cache.is_some_and(|cache| to.starts_with(cache)) || holds_cache && !is_folder(from) {
        return Err(io::Error::other("it would change playbook's cache of compiled plugins"));
    }
    if is_folder(from) && !is_folder(to) {
        let _ = fs::remove_file(to);
        holds_cache.then(|| fs::create_dir(to)).transpose()?;
    }
    if !is_folder(to) {
        return fs::rename(from, to);
    }
    if !is_folder(from) {
        return Err(io::Error::other(format!("{} is a folder, and this is a file", to.display())));
    }
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        merge(&from.join(&name), &to.join(&name), plugin_cache)?;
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
        let file = |path: &str| Piece::File { path: path.into(), mode: 0o4755 };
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
            inbox.take(Piece::Link { path: path.into(), target: target.into() }).unwrap();
        }
        inbox.take(file("out/file")).unwrap();
        let left_out = inbox.deliver(true).unwrap();
        assert_eq!(left_out, ["a/two", "out", "root", "way"].map(|path| target.join(path)));
        assert_eq!(fs::read_dir(outer.path()).unwrap().count(), 1);
        assert_eq!(
            fs::metadata(target.join("a/up/out/file")).unwrap().permissions().mode() & 0o7777,
            0o755
        );
    }
}
