//! The workspace's symbolic links, which may break because a container has the workspace at another
//! path.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::path::{Component, Path, PathBuf};

use playbook_format::paths::resolve;
use playbook_protocol::{Failure, Mount};
use playbook_system::sync::blocking;

/// The search is breadth-first and stops after this many entries, so that a data set does not slow
/// each step.
const MAX_ENTRIES: usize = 50_000;
/// The most entries that are read of one folder.
const MAX_IN_FOLDER: usize = 2000;
const MAX_NAMED: usize = 3;

/// Folders that each image has its own copy of. A virtualenv's interpreter links into them.
const SYSTEM_FOLDERS: [&str; 8] =
    ["/bin", "/dev", "/etc", "/lib", "/proc", "/sbin", "/sys", "/usr"];

/// The links that lead out of the workspace to where nothing is mounted.
#[derive(Default)]
pub struct OutwardLinks(Vec<OutwardLink>);

struct OutwardLink {
    /// The link's path, relative to the workspace.
    link: PathBuf,
    source: PathBuf,
    /// The path at which the container looks for `source`.
    target: PathBuf,
}

/// Adds to `mounts` so that each absolute link within the workspace resolves, and returns the links
/// that lead out. The workspace is `base` on the host, and `at` in the container.
pub async fn mount_inner_links(
    base: &Path,
    at: &str,
    mounts: &mut Vec<Mount>,
) -> Result<OutwardLinks, Failure> {
    let root = base.to_owned();
    let mut spellings = BTreeSet::new();
    let mut outward = Vec::new();
    for (link, written) in blocking(move || Ok(find(&root))).await? {
        let target = normalize(&Path::new(at).join(&link).with_file_name("").join(&written));
        let spelling = target
            .ancestors()
            .filter(|folder| written.is_absolute() && resolve(folder) == base)
            .last();
        if let Some(spelling) = spelling {
            spellings.insert(spelling.to_owned());
        } else if !target.starts_with(at)
            && !SYSTEM_FOLDERS.iter().any(|folder| target.starts_with(folder))
        {
            outward.push(OutwardLink { source: resolve(&base.join(&link)), link, target });
        }
    }
    let own: Vec<_> =
        mounts.iter().filter(|mount| Path::new(&mount.target).starts_with(at)).cloned().collect();
    for spelling in spellings {
        // A mount point could not be made in a read-only mount.
        if mounts.iter().all(|mount| {
            !Path::new(&mount.target).starts_with(&spelling) && !spelling.starts_with(&mount.target)
        }) {
            let again = |mount: &Mount| Mount {
                target: format!("{}{}", spelling.display(), &mount.target[at.len()..]),
                ..mount.clone()
            };
            mounts.extend(own.iter().map(again));
        }
    }
    outward.retain(|OutwardLink { source, target, .. }| {
        source.exists()
            && !source.starts_with(base)
            && !mounts.iter().any(|mount| target.starts_with(&mount.target))
    });
    Ok(OutwardLinks(outward))
}

impl OutwardLinks {
    /// Adds to a step's `failure` that these links may be its cause.
    pub fn explain(&self, failure: Failure) -> Failure {
        self.0.iter().take(MAX_NAMED).fold(failure, |failure, OutwardLink { link, source, target }| {
            failure.hint(format!(
                "`{}` is a link out of the workspace: if the step needs it, add `{}:{}` to `volumes`",
                link.display(),
                source.display(),
                target.display()
            ))
        })
    }
}

/// Returns each link under `root`, with its target as written.
fn find(root: &Path) -> Vec<(PathBuf, PathBuf)> {
    let mut links = Vec::new();
    let mut pending = VecDeque::from([PathBuf::new()]);
    let mut seen = 0;
    while let Some(folder) = pending.pop_front().filter(|_| seen < MAX_ENTRIES) {
        for entry in
            fs::read_dir(root.join(&folder)).into_iter().flatten().flatten().take(MAX_IN_FOLDER)
        {
            seen += 1;
            let name = entry.file_name();
            match entry.file_type() {
                Ok(kind) if kind.is_symlink() => links.extend(
                    fs::read_link(entry.path()).map(|written| (folder.join(name), written)),
                ),
                Ok(kind) if kind.is_dir() && name != ".git" => pending.push_back(folder.join(name)),
                _ => {}
            }
        }
    }
    links.sort_by_cached_key(|(link, _)| (link.iter().count(), link.clone()));
    links
}

/// `path` without `.` and `..`.
fn normalize(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            plain.pop();
        } else {
            plain.push(part);
        }
    }
    plain
}
