//! Where on this machine the files are that a step names.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use playbook_format::paths::{expand_home, locate, resolve};
use playbook_protocol::{Container, HopKind, Job, VolumeSource};
use playbook_system::run_context::RunContext;

use super::Listings;

/// The system's own programs are no part of a project.
const SYSTEM_FOLDERS: [&str; 9] =
    ["/bin", "/dev", "/etc", "/lib", "/nix", "/proc", "/sbin", "/sys", "/usr"];

pub struct Place {
    /// The working directory, with links resolved.
    pub base: PathBuf,
    /// The step's own. `None` if it is only in its container.
    pub cwd: Option<PathBuf>,
    /// For a step in a container: each mount's target, and its source here.
    mounts: Option<Vec<(PathBuf, PathBuf)>>,
    pub is_remote: bool,
    /// The run, whose variables a step on this machine inherits.
    pub(super) run: RunContext,
    pub(super) listings: Rc<Listings>,
}

impl Place {
    pub fn of(job: &Job, run: &RunContext, listings: &Rc<Listings>) -> Self {
        let base = resolve(".".as_ref());
        let container = job.route.container();
        let mut place = Self {
            mounts: container.map(|container| mounts(container, &base)),
            cwd: None,
            run: run.clone(),
            listings: Rc::clone(listings),
            is_remote: job.route.any(HopKind::is_remote),
            base,
        };
        let start = Some(place.base.clone())
            .filter(|_| container.is_none_or(|container| container.workspace.is_some()));
        place.cwd = match &job.environment.cwd {
            Some(cwd) => place.file(start.as_deref(), cwd),
            None => start,
        };
        place
    }

    /// Whether the step runs with this machine's programs and variables.
    pub fn is_here(&self) -> bool {
        self.mounts.is_none() && !self.is_remote
    }

    pub fn is_in_container(&self) -> bool {
        self.mounts.is_some()
    }

    /// What `written` stands for in `folder`. `None` if that is no file of ours.
    pub fn file(&self, folder: Option<&Path>, written: &str) -> Option<PathBuf> {
        if !written.starts_with(['/', '~']) {
            return Some(folder?.join(written));
        } else if self.is_in_container() {
            return self.mounted(written.as_ref());
        }
        let path = expand_home(written);
        let is_ours =
            self.is_here() && !SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder));
        (is_ours || path.starts_with(&self.base)).then_some(path)
    }

    /// The path here of what the container has at `inside`.
    pub fn mounted(&self, inside: &Path) -> Option<PathBuf> {
        // The workspace is in a home whose name only the container's machine knows.
        let in_home = inside
            .ancestors()
            .find(|folder| folder.ends_with(WORKSPACE) && folder.iter().count() <= 4);
        let inside = in_home
            .and_then(|home| Some(Path::new(WORKSPACE).join(inside.strip_prefix(home).ok()?)))
            .unwrap_or(inside.into());
        let holding = self.mounts.iter().flatten().filter(|(target, _)| inside.starts_with(target));
        let (target, source) = holding.max_by_key(|(target, _)| target.as_os_str().len())?;
        Some(source.join(inside.strip_prefix(target).ok()?).components().collect())
    }

    /// `path` from the working directory, so that a key is the same in any folder.
    pub fn relative(&self, path: &Path) -> PathBuf {
        let shared = self.base.iter().zip(path).take_while(|(ours, its)| ours == its).count();
        let climbs = self.base.iter().count() - shared;
        // Code beside the working directory moves with it, and code far away does not.
        if !path.is_absolute() || climbs > 2 || shared <= 1 && climbs > 0 {
            return path.into();
        }
        std::iter::repeat_n("..".as_ref(), climbs).chain(path.iter().skip(shared)).collect()
    }
}

const WORKSPACE: &str = "current-ro";

fn mounts(container: &Container, base: &Path) -> Vec<(PathBuf, PathBuf)> {
    let workspace = container
        .workspace
        .iter()
        .map(|workspace| (workspace.at.as_deref().unwrap_or(WORKSPACE).into(), base.into()));
    let volumes = container.volumes.iter().filter_map(|volume| match &volume.source {
        VolumeSource::Path(path) => Some((volume.target.as_str().into(), locate(base, path))),
        VolumeSource::Named(_) => None,
    });
    workspace.chain(volumes).collect()
}
