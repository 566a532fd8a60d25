//! Maps the paths that a task names to files on the host.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use playbook_format::paths::{between, expand_home, locate, resolve};
use playbook_protocol::{Action, Change, Container, FileEdit, HopKind, Job, VolumeSource};
use playbook_system::run_context::RunContext;

use super::ListingCache;

/// These folders of `/` hold the system's programs, which are no part of a project.
const SYSTEM_FOLDERS: [&str; 9] = ["bin", "dev", "etc", "lib", "nix", "proc", "sbin", "sys", "usr"];

/// The name of the workspace in a container's home folder.
const WORKSPACE: &str = "current-ro";

/// Where a task runs, as far as that decides which files its paths refer to.
pub struct TaskLocation {
    /// The step's folder, with links resolved.
    pub base: PathBuf,
    /// The run's working directory, if the step is in a sub-workflow with another folder.
    top: Option<PathBuf>,
    /// The step's working directory on the host. `None` if it exists only in the container.
    pub cwd: Option<PathBuf>,
    /// The mounts of the step's container. `None` if the step has no container.
    mounts: Option<Vec<HostMount>>,
    pub is_remote: bool,
    /// The run, whose variables a step on this machine inherits.
    pub(super) run: RunContext,
    pub(super) listings: Rc<ListingCache>,
}

/// A path on the host, and where the container sees it.
struct HostMount {
    target: PathBuf,
    source: PathBuf,
}

impl TaskLocation {
    pub fn of(job: &Job, run: &RunContext, listings: &Rc<ListingCache>) -> Self {
        let base = resolve(&job.process.folder);
        let container = job.route.container();
        let mut location = Self {
            mounts: container.map(|container| mounts(container, &base)),
            top: (!job.process.folder.as_os_str().is_empty()).then(|| resolve(".".as_ref())),
            cwd: None,
            run: run.clone(),
            listings: Rc::clone(listings),
            is_remote: job.route.any(HopKind::is_remote),
            base,
        };
        let sees_base = container.is_none_or(|container| container.workspace.is_some());
        let start = sees_base.then(|| location.base.clone());
        location.cwd = match &job.process.cwd {
            Some(cwd) => location.file(start.as_deref(), cwd),
            None => start,
        };
        location
    }

    /// Whether the step runs with this machine's programs and variables.
    pub fn is_on_host(&self) -> bool {
        self.mounts.is_none() && !self.is_remote
    }

    pub fn is_in_container(&self) -> bool {
        self.mounts.is_some()
    }

    /// Resolves `written` from `folder`. `None` if the path is no file of the project on the host.
    pub fn file(&self, folder: Option<&Path>, written: &str) -> Option<PathBuf> {
        if !written.starts_with(['/', '~']) {
            return Some(folder?.join(written));
        } else if self.is_in_container() {
            return self.mounted(written.as_ref());
        }
        let path = expand_home(written);
        let top = path.iter().nth(1).and_then(OsStr::to_str).filter(|_| path.is_absolute());
        let is_ours = self.is_on_host() && !top.is_some_and(|top| SYSTEM_FOLDERS.contains(&top));
        (is_ours || path.starts_with(&self.base)).then_some(path)
    }

    /// The file on the host that `job` writes, if the job is a `sys_file`.
    pub fn written_by(&self, job: &Job) -> Option<PathBuf> {
        let Action::File(FileEdit { path, change: Change::Write { .. }, .. }) = &job.action else {
            return None;
        };
        let on_host = if self.is_on_host() {
            locate(&locate(&self.base, job.process.cwd.as_deref().unwrap_or(".")), path)
        } else {
            self.file(self.cwd.as_deref(), path).filter(|_| !self.is_remote)?
        };
        let top = self.top.as_ref().unwrap_or(&self.base);
        Some(on_host.strip_prefix(top).unwrap_or(&on_host).into())
    }

    /// The host path that the container sees at `inside`.
    pub fn mounted(&self, inside: &Path) -> Option<PathBuf> {
        // The workspace is in a home whose name only the container's machine knows.
        let in_home = inside
            .ancestors()
            .find(|folder| folder.ends_with(WORKSPACE) && folder.iter().count() <= 4);
        let inside = in_home
            .and_then(|home| Some(Path::new(WORKSPACE).join(inside.strip_prefix(home).ok()?)))
            .unwrap_or(inside.into());
        let holding =
            self.mounts.iter().flatten().filter(|mount| inside.starts_with(&mount.target));
        let HostMount { target, source } =
            holding.max_by_key(|mount| mount.target.as_os_str().len())?;
        Some(source.join(inside.strip_prefix(target).ok()?).components().collect())
    }

    /// The name of the resolved `path` among the `Files` of all steps, whatever their folders are.
    pub fn name_in_run(&self, path: &Path) -> PathBuf {
        self.top.as_ref().map_or_else(|| self.relative(path), |top| between(top, path))
    }

    /// Makes `path` relative to the step's folder, so that a key is the same in any folder.
    pub fn relative(&self, path: &Path) -> PathBuf {
        let shared = self.base.iter().zip(path).take_while(|(ours, its)| ours == its).count();
        let climbs = self.base.iter().count() - shared;
        // Code near the working directory moves with it, and other code does not.
        if !path.is_absolute() || climbs > 2 || shared <= 1 && climbs > 0 {
            return path.into();
        }
        between(&self.base, path)
    }
}

fn mounts(container: &Container, base: &Path) -> Vec<HostMount> {
    let workspace = container.workspace.iter().map(|workspace| HostMount {
        target: workspace.at.as_deref().unwrap_or(WORKSPACE).into(),
        source: base.into(),
    });
    let volumes = container.volumes.iter().filter_map(|volume| match &volume.source {
        VolumeSource::Path(path) => {
            Some(HostMount { target: volume.target.as_str().into(), source: locate(base, path) })
        }
        VolumeSource::Named(_) => None,
    });
    workspace.chain(volumes).collect()
}
