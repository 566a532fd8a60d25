//! Receives an untrusted tree of files. No entry is written outside the target or links out of it,
//! and no entry appears in the target before the whole tree has arrived.

use std::fs::Permissions;
use std::io;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use fs_err as fs;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{AccessFlags, access};
use playbook_protocol::{Entry, EntryKind, Piece, Timestamp};

use super::archive::{Member, below_root};
use super::staging::Staging;
use super::{EntryReader, LocalEntry, leads_outside, within};
use crate::protected;
use crate::run_context::RunContext;

/// Collects a tree in a staging folder, and then moves the tree to its target.
pub struct TreeReceiver {
    run: RunContext,
    target: PathBuf,
    /// The staging folder, in or beside the target. The folder holds no link until the tree is
    /// sealed, so no path in it can lead out.
    staging: Staging,
    /// The file that is being written.
    file: Option<fs::File>,
    /// The path and the target of each link, to be created when the tree is sealed.
    links: Vec<(PathBuf, PathBuf)>,
    /// The modification time of each path.
    times: Vec<(PathBuf, Timestamp)>,
}

impl TreeReceiver {
    /// The tree's root, which may be a file, is to become `target`. Fails if a folder above
    /// `target` is a link.
    pub fn new(target: &Path, run: &RunContext) -> io::Result<Self> {
        if let Some(link) = target.ancestors().skip(1).find(|folder| folder.is_symlink()) {
            return Err(io::Error::other(format!("{} has become a link", link.display())));
        }
        // An existing target folder may be a mount point, or be the only writable folder.
        let parent_folder =
            if is_folder(target) { target } else { target.parent().unwrap_or(target) };
        let staging = Staging::new_in(parent_folder, run)?;
        Ok(Self {
            run: run.clone(),
            target: target.into(),
            staging,
            file: None,
            links: Vec::new(),
            times: Vec::new(),
        })
    }

    pub fn take(&mut self, piece: Piece) -> io::Result<()> {
        match piece {
            Piece::Entry(entry) => self.begin(entry),
            Piece::Data(bytes) => self.file.as_mut().map_or(Ok(()), |file| file.write_all(&bytes)),
            Piece::End => Ok(()),
        }
    }

    /// Receives an archive whose paths all start with the name of its root.
    pub fn take_archive(&mut self, mut archive: tar::Archive<impl Read>) -> io::Result<()> {
        for raw in archive.entries()? {
            let mut raw = raw?;
            let Some(Member { entry, original }) = Member::of(&raw)? else { continue };
            let mut contents: Box<dyn Read> = match original {
                Some(original) => Box::new(fs::File::open(self.staged(&below_root(&original))?)?),
                None => Box::new(&mut raw),
            };
            self.begin(Entry { path: below_root(entry.path.as_ref()).into(), ..entry })?;
            if let Some(file) = &mut self.file {
                io::copy(&mut contents, file)?;
            }
        }
        // An archive that is truncated between two entries looks like an archive of fewer files.
        archive.into_inner().read_exact(&mut [0])
    }

    /// Receives a copy of `path`, which lies under `root` on this machine. A folder is copied
    /// without its contents.
    pub fn take_copy(&mut self, root: &Path, path: &Path) -> io::Result<()> {
        let Some(found) = LocalEntry::at(&root.join(path), path)? else { return Ok(()) };
        let EntryReader { entry, file } = found.open()?;
        self.begin(entry)?;
        if let (Some(mut original), Some(copy)) = (file, &mut self.file) {
            // Between two bare files, the kernel does the copying.
            io::copy(original.get_mut().file_mut(), copy.file_mut())?;
        }
        Ok(())
    }

    /// Creates a folder or an empty file. A link waits until the tree is sealed.
    fn begin(&mut self, Entry { path, kind, stat }: Entry) -> io::Result<()> {
        let path = PathBuf::from(path);
        let staged = self.staged(&path)?;
        let permissions = |mode: u32| Permissions::from_mode(mode & 0o777);
        self.file = None;
        self.times.push((path.clone(), stat.modified));
        match kind {
            EntryKind::Folder => {
                fs::create_dir_all(&staged)?;
                // The folder must be writable, to be filled here and replaced later.
                fs::set_permissions(staged, permissions(stat.mode | 0o700))
            }
            EntryKind::File => {
                let _ = fs::remove_file(&staged);
                self.file.insert(fs::File::create(staged)?).set_permissions(permissions(stat.mode))
            }
            EntryKind::Link(target) => {
                self.links.push((path, target.into()));
                Ok(())
            }
        }
    }

    /// Completes the tree once all has arrived. Returns the links that are left out, since they
    /// lead outside.
    pub fn seal(&mut self) -> Vec<PathBuf> {
        self.file = None;
        let tree = self.tree();
        let mut left_out = Vec::new();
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

    /// Seals the tree, and merges it into the target. Returns the links that `seal` left out.
    pub fn deliver(&mut self) -> io::Result<Vec<PathBuf>> {
        let left_out = self.seal();
        self.check_protected_paths()?;
        // Filling an existing folder changes its time, so the time is set again.
        let tree = self.tree();
        let mut folders = self.times.clone();
        folders.retain(|(path, _)| path != Path::new("") && is_folder(&tree.join(path)));
        if tree.exists() {
            merge(&tree, &self.target)?;
        }
        set_times(&self.target, &folders);
        Ok(left_out)
    }

    /// The folder that holds the files until they are delivered.
    pub fn tree(&self) -> PathBuf {
        self.staging.path.join("tree")
    }

    /// Fails if the tree holds a protected path, or a file or link on the way to a protected path.
    pub fn check_protected_paths(&self) -> io::Result<()> {
        let tree = self.tree();
        let staged = |path: &Path| Some(within(&tree, path.strip_prefix(&self.target).ok()?));
        let exists = |path: &PathBuf| path.symlink_metadata().is_ok();
        for protected_path in protected::all(&self.run) {
            let mut own = protected_path
                .links
                .iter()
                .chain([&protected_path.path])
                .filter_map(|path| staged(path));
            let mut above = protected_path.path.ancestors().filter_map(staged);
            if protected_path.includes(&self.target)
                || own.any(|path| exists(&path))
                || above.any(|path| exists(&path) && !is_folder(&path))
            {
                let message = format!("it would change {}", protected_path.describe());
                return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
            }
        }
        Ok(())
    }

    /// Returns where `path` is staged, and creates the folders above it.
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
    checked.map_err(|reason| {
        io::Error::other(format!("cannot write to {}: {reason}", nearest.display()))
    })
}

fn inner_path(path: &Path) -> io::Result<&Path> {
    if path.components().all(|part| matches!(part, Component::Normal(_))) {
        return Ok(path);
    }
    Err(leads_outside(path))
}

fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir())
}

/// Sets the modification times. Errors are ignored, since a file system may not store times, and a
/// folder may belong to another user.
fn set_times(root: &Path, times: &[(PathBuf, Timestamp)]) {
    for (path, Timestamp { seconds, nanoseconds }) in times {
        let time = TimeSpec::new(*seconds, *nanoseconds);
        let flags = UtimensatFlags::NoFollowSymlink;
        let _ = utimensat(AT_FDCWD, &within(root, path), &TimeSpec::UTIME_OMIT, &time, flags);
    }
}

/// Whether the link at `link` points inside the tree. `target` may start with `..`, but must not
/// have `..` after a name, since that name may be another link.
fn stays_inside(link: &Path, target: &Path) -> bool {
    let parts = || target.components().filter(|part| *part != Component::CurDir);
    let climbs = parts().take_while(|part| *part == Component::ParentDir).count();
    climbs < link.components().count()
        && parts().skip(climbs).all(|part| matches!(part, Component::Normal(_)))
}

/// Moves `from` to `to`, merging folders. A link that is in the way is replaced, and never
/// followed.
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
