//! Resolves which of the host's files a container sees, and at which paths.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use playbook_format::paths::{locate, resolve};
use playbook_protocol::{
    Container, Failure, Fault, Mount, MountKind, Volume, VolumeSource, Workspace,
};
use playbook_system::folders::utf8;

use super::OWN_FOLDER;

/// The mounts that a container asks for, before the volume policies have reviewed them.
#[derive(Default)]
pub struct Mounts {
    pub list: Vec<Mount>,
    /// The sources that are paths on a remote engine's machine, which playbook cannot inspect.
    pub unresolved: Vec<String>,
    pub path_map: PathMap,
}

/// Maps the host's workspace and folders of code to their paths in the container.
#[derive(Default)]
pub struct PathMap {
    /// The folder of this machine that relative paths start from, with symlinks resolved.
    pub base: PathBuf,
    /// Where the workspace is in the container, if it has one.
    pub workspace: Option<String>,
    /// Folders of this machine that hold code, and where the container has them.
    code: Vec<(PathBuf, PathBuf)>,
}

impl Mounts {
    /// Starts the list of `container` with the mounts of its `sockets`.
    pub fn new(container: &Container, sockets: Vec<Mount>) -> Self {
        let path_map = PathMap { base: resolve(&container.folder), ..PathMap::default() };
        Self { list: sockets, unresolved: Vec::new(), path_map }
    }

    /// Whether `volume` is optional, and this machine lacks its source.
    pub fn leaves_out(&self, volume: &Volume) -> bool {
        let VolumeSource::Path(path) = &volume.source else { return false };
        volume.is_optional && !locate(&self.path_map.base, path).exists()
    }

    /// `shares_files` is whether the engine sees this machine's files.
    pub fn add_volume(&mut self, volume: &Volume, shares_files: bool) -> Result<(), Failure> {
        let mount = |source: &str| Mount {
            options: volume.options.clone(),
            ..Mount::bind(source, &volume.target, volume.writable)
        };
        match &volume.source {
            VolumeSource::Named(name) => {
                self.list.push(Mount { kind: MountKind::Volume, ..mount(name) });
            }
            VolumeSource::Path(path) if path.starts_with('/') && !shares_files => {
                let mut mount = mount(path);
                if volume.writable && mount.options.is_empty() && !path.contains(':') {
                    // The default, but with any option the engine creates a source that is missing.
                    mount.options.push("rprivate".into());
                }
                self.add_engine_mount(mount, shares_files)?;
            }
            VolumeSource::Path(path) => {
                self.list.push(mount(utf8(&source(path, &self.path_map.base, volume.writable)?)?));
            }
        }
        Ok(())
    }

    /// Adds a mount whose source is on the engine's machine, which may be remote.
    pub fn add_engine_mount(
        &mut self,
        mut mount: Mount,
        shares_files: bool,
    ) -> Result<(), Failure> {
        match mount.kind {
            MountKind::Volume => {}
            _ if shares_files => {
                mount.source = utf8(&resolve(Path::new(&mount.source)))?.into();
            }
            _ => self.unresolved.push(mount.source.clone()),
        }
        self.list.push(mount);
        Ok(())
    }

    /// Adds the `folders` of code that lie outside the workspace. Call this after `add_workspace`.
    pub fn add_code(&mut self, folders: &[PathBuf]) -> Result<(), Failure> {
        // Sorting puts a folder before its subfolders, which then need no mount of their own.
        let mut folders: Vec<_> = folders.iter().filter(|folder| folder.exists()).collect();
        folders.sort();
        for folder in folders {
            if !self.path_map.code.iter().any(|(outer, _)| folder.starts_with(outer)) {
                let target = format!("{OWN_FOLDER}/code{}", utf8(folder)?);
                self.list.push(bind(folder, &target, false)?);
                self.path_map.code.push((folder.clone(), target.into()));
            }
        }
        Ok(())
    }

    /// Adds the workspace, which is in the folder `home` unless it names another place.
    pub fn add_workspace(&mut self, workspace: &Workspace, home: &str) -> Result<(), Failure> {
        let base = &self.path_map.base.clone();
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
        self.path_map.code.push((base.clone(), at.clone().into()));
        self.path_map.workspace = Some(at);
        Ok(())
    }
}

impl PathMap {
    /// Whether `mount` exposes files that the playbook has not named: the mount is the workspace, a
    /// folder of code, or a folder around `base`.
    pub fn is_implicit(&self, mount: &Mount) -> bool {
        let has_its_place = |(source, target): &(PathBuf, PathBuf)| {
            Path::new(&mount.source)
                .strip_prefix(source)
                .is_ok_and(|rest| target.join(rest) == Path::new(&mount.target))
        };
        mount.kind == MountKind::Bind
            && Path::new(&mount.source).is_dir()
            && (self.base.starts_with(&mount.source) || self.code.iter().any(has_its_place))
    }

    /// Returns the container's path for a file of code. Any other path is taken to be the image's
    /// own.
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

/// Validates the source of a mount that the policies have allowed, and creates it if it is missing.
pub fn prepare_source(mount: &Mount) -> Result<(), Failure> {
    let source = Path::new(&mount.source);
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
    // The engine would create a missing source too, but with root as its owner.
    if !source.exists() {
        fs_err::create_dir_all(source)?;
    }
    Ok(())
}

pub fn bind(source: &Path, target: &str, writable: bool) -> Result<Mount, Failure> {
    Ok(Mount::bind(utf8(source)?, target, writable))
}
