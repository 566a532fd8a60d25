//! The paths that no mount, grant or artifact may change, since they decide what later runs may do,
//! or record what runs have done.

use std::path::{Path, PathBuf};

use playbook_format::paths;

use crate::folders;
use crate::run_context::RunContext;

pub struct ProtectedPath {
    /// The path with its links resolved. The path need not exist.
    pub path: PathBuf,
    /// The links on the way to `path`. Replacing such a link would put another file in its place.
    pub links: Vec<PathBuf>,
    pub kind: ProtectedKind,
}

/// Why a path is protected.
#[derive(Clone, Copy, PartialEq)]
pub enum ProtectedKind {
    PluginCache,
    Policy,
    /// A path that an observer of a policy writes to.
    ObserverOutput,
}

impl ProtectedPath {
    /// Whether the resolved `path` is the protected path, lies in it, or is a link on the way to
    /// it.
    pub fn includes(&self, path: &Path) -> bool {
        path.starts_with(&self.path) || self.links.iter().any(|link| link == path)
    }

    /// Whether write access to the resolved `folder` is enough to change the protected path.
    pub fn is_reachable_from(&self, folder: &Path) -> bool {
        self.includes(folder)
            || self.links.iter().chain([&self.path]).any(|own| own.starts_with(folder))
    }

    pub fn describe(&self) -> String {
        match self.kind {
            ProtectedKind::PluginCache => "playbook's cache of compiled plugins".into(),
            ProtectedKind::Policy => format!("the policy at {}", self.path.display()),
            ProtectedKind::ObserverOutput => {
                format!("the output of the policy's observer at {}", self.path.display())
            }
        }
    }
}

/// The protected paths of `run`: the plugin cache, the policies and their observers' output.
pub fn all(run: &RunContext) -> Vec<ProtectedPath> {
    let cache = folders::plugin_cache(run).map(|cache| (cache, ProtectedKind::PluginCache));
    let protect = |(path, kind): (PathBuf, ProtectedKind)| {
        let paths::Trace { path, links } = paths::trace(&path);
        ProtectedPath { path, links: links.into_iter().map(|(link, _)| link).collect(), kind }
    };
    cache
        .into_iter()
        .chain(run.policy_paths().into_iter().map(|path| (path, ProtectedKind::Policy)))
        .chain(run.observer_paths().into_iter().map(|path| (path, ProtectedKind::ObserverOutput)))
        .map(protect)
        .collect()
}
