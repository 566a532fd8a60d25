//! What a container sees of this machine, and under which names.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use playbook_wire::{Container, Failure, Fault, Mount, MountKind, Volume, VolumeSource, Workspace};

use super::OWN_FOLDER;
use crate::folders::{locate, resolve};

pub struct Mounts {
    pub list: Vec<Mount>,
    /// Where the workspace is in the container, if it has one.
    pub workspace: Option<String>,
    /// Folders of this machine that hold code, and where the container has them.
    code: Vec<(PathBuf, PathBuf)>,
}

impl Mounts {
    /// `base` is the working directory, with symlinks resolved.
    pub fn resolve(container: &Container, base: &Path, home: &str) -> Result<Self, Failure> {
        let mut mounts = Self { list: Vec::new(), workspace: None, code: Vec::new() };
        for volume in &container.volumes {
            mounts.list.push(resolve_volume(volume, base)?);
        }
        if let Some(workspace) = &container.workspace {
            mounts.add_workspace(workspace, base, home)?;
        }
        // Sorted, a folder comes before those inside it, which then need no mount of their own.
        let mut folders: Vec<_> = container.code.iter().filter(|folder| folder.exists()).collect();
        folders.sort();
        for folder in folders {
            if !mounts.code.iter().any(|(outer, _)| folder.starts_with(outer)) {
                let target = format!("{OWN_FOLDER}/code{}", utf8(folder)?);
                mounts.list.push(bind(folder, &target, false)?);
                mounts.code.push((folder.clone(), target.into()));
            }
        }
        Ok(mounts)
    }

    fn add_workspace(
        &mut self,
        workspace: &Workspace,
        base: &Path,
        home: &str,
    ) -> Result<(), Failure> {
        let at = workspace.at.clone().unwrap_or_else(|| format!("{home}/current-ro"));
        if self.list.iter().any(|volume| volume.target == at) {
            return Err(Failure::invalid(format!(
                "a volume is mounted at {at}, where the workspace is"
            ))
            .hint("choose another target, or set `workspace` to `rw` or `none`"));
        }
        self.list.push(bind(base, &at, workspace.writable)?);
        for folder in &workspace.writable_folders {
            let source = source(folder, base, true)?;
            let Ok(inside) = source.strip_prefix(base) else {
                return Err(Failure::invalid(format!(
                    "the `writable` folder {folder} is a link out of the workspace"
                ))
                .hint("mount it under `volumes` instead"));
            };
            let target: PathBuf = Path::new(&at).join(inside).components().collect();
            let mount = bind(&source, utf8(&target)?, true)?;
            self.list.retain(|other| other.target != mount.target);
            self.list.push(mount);
        }
        self.code.push((base.to_owned(), at.clone().into()));
        self.workspace = Some(at);
        Ok(())
    }

    /// Where the container has a file of code. Any other path is taken to be the image's own.
    pub fn inside(&self, path: &Path) -> PathBuf {
        let moved = |(source, target): &(PathBuf, PathBuf)| {
            Some(target.join(path.strip_prefix(source).ok()?))
        };
        self.code
            .iter()
            .find_map(moved)
            .map_or_else(|| path.to_owned(), |path| path.components().collect())
    }
}

fn resolve_volume(volume: &Volume, base: &Path) -> Result<Mount, Failure> {
    let (kind, source) = match &volume.source {
        VolumeSource::Named(name) => (MountKind::Volume, name.clone()),
        VolumeSource::Path(path) => {
            (MountKind::Bind, utf8(&source(path, base, volume.writable)?)?.into())
        }
    };
    Ok(Mount {
        kind,
        source,
        target: volume.target.clone(),
        writable: volume.writable,
        options: volume.options.clone(),
    })
}

fn source(written: &str, base: &Path, may_be_missing: bool) -> Result<PathBuf, Failure> {
    let path = locate(base, written);
    match path.metadata() {
        Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Err(Failure::system(format!(
                "cannot reach the volume source {}: {error}",
                path.display()
            )))
        }
        Err(_) if !may_be_missing => Err(Failure::invalid(format!(
            "the volume source {written} does not exist (looked for {})",
            path.display()
        ))
        .hint("create it first, or add `:rw` to have it created")),
        _ => Ok(path),
    }
}

/// Readies the source of a mount that the policies have allowed.
pub fn ready(mount: &Mount) -> Result<(), Failure> {
    let source = Path::new(&mount.source);
    if mount.kind != MountKind::Bind {
        return Ok(());
    }
    if mount.source.contains(':') && !mount.options.is_empty() {
        return Err(Failure::invalid(format!(
            "Docker takes no mount options for {}",
            mount.source
        ))
        .hint("its path holds a colon: rename it, or keep only `ro` or `rw`"));
    }
    if resolve(source) != source {
        let message = format!("{} became a link after its mount was reviewed", mount.source);
        return Err(Failure::new(Fault::Refused, message));
    }
    // Here, because the engine would make it root's.
    if !source.exists() {
        fs_err::create_dir_all(source)?;
    }
    Ok(())
}

pub fn bind(source: &Path, target: &str, writable: bool) -> Result<Mount, Failure> {
    Ok(Mount {
        kind: MountKind::Bind,
        source: utf8(source)?.into(),
        target: target.into(),
        writable,
        options: Vec::new(),
    })
}

pub fn utf8(path: &Path) -> Result<&str, Failure> {
    path.to_str().ok_or_else(|| {
        Failure::system(format!("Docker cannot mount {}: its name is not UTF-8", path.display()))
            .hint("rename it")
    })
}
