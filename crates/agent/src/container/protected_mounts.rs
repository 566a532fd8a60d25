//! Keeps a container from writing to a protected path, or reading a secret's file, that lies inside
//! one of its mounts.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use playbook_protocol::{Failure, Fault, Mount, MountKind};
use playbook_system::folders::utf8;
use playbook_system::protected;
use playbook_system::protected::{ProtectedKind, ProtectedPath};
use playbook_system::run_context::RunContext;

use super::mounts::{PathMap, bind};

/// Returns read-only mounts over the protected paths inside the writable `mounts`, such as
/// `~/.cache`.
pub fn protective_mounts(mounts: &[Mount], run: &RunContext) -> Result<Vec<Mount>, Failure> {
    let writable = || mounts.iter().filter(|mount| mount.writable && mount.kind == MountKind::Bind);
    let mut places = writable().next().map(|_| protected::all(run)).unwrap_or_default();
    // Sorting puts a folder before its contents, which then need no mount of their own.
    places.sort_by(|left, right| left.path.cmp(&right.path));
    let mut added: Vec<Mount> = Vec::new();
    for (mount, place) in
        writable().flat_map(|mount| places.iter().map(move |place| (mount, place)))
    {
        refuse_if_exposed(mount, place)?;
        let Some(target) = visible_at(&place.path, mount, mounts) else { continue };
        if added.iter().any(|other| !other.writable && target.starts_with(&other.target)) {
            continue;
        }
        create(place)?;
        // Each folder on the way becomes a mount point too, which cannot be renamed and replaced.
        let way = place.path.ancestors().zip(target.ancestors());
        for (source, target) in way.take_while(|(source, _)| *source != Path::new(&mount.source)) {
            if added.iter().all(|other| Path::new(&other.target) != target) {
                added.push(bind(source, utf8(target)?, source != place.path)?);
            }
        }
    }
    added.sort_by(|left, right| left.target.cmp(&right.target));
    Ok(added)
}

/// Returns where a mount that the playbook has not named would show one of the `withheld` files.
/// An empty file must be mounted at each of these places.
pub fn secrets_to_cover(
    withheld: &[PathBuf],
    mounts: &[Mount],
    path_map: &PathMap,
) -> Vec<PathBuf> {
    let implicit = || mounts.iter().filter(|mount| path_map.is_implicit(mount));
    let files = withheld.iter().filter(|file| file.is_file());
    files.flat_map(|file| implicit().filter_map(|mount| visible_at(file, mount, mounts))).collect()
}

/// Returns where any of `mounts` shows one of the `withheld` files. An explicit volume may show a
/// secret's file to the step, but the file must still not become an artifact.
pub fn places_of_secrets(withheld: &[PathBuf], mounts: &[Mount]) -> Vec<PathBuf> {
    let places_of = |file| mounts.iter().filter_map(move |mount| visible_at(file, mount, mounts));
    withheld.iter().map(PathBuf::as_path).flat_map(places_of).collect()
}

/// Returns where `mount` shows the host's `path`, unless another of `mounts` hides the path.
fn visible_at(path: &Path, mount: &Mount, mounts: &[Mount]) -> Option<PathBuf> {
    let target = Path::new(&mount.target).join(path.strip_prefix(&mount.source).ok()?);
    let hides_it = |other: &Mount| {
        other.target.len() > mount.target.len() && target.starts_with(&other.target)
    };
    (!mounts.iter().any(hides_it)).then_some(target)
}

/// Fails if no further mount could protect `place`.
fn refuse_if_exposed(mount: &Mount, place: &ProtectedPath) -> Result<(), Failure> {
    let source = Path::new(&mount.source);
    let is_exposed = source.starts_with(&place.path)
        || match place.kind {
            ProtectedKind::PluginCache => Some(source) == place.path.parent(),
            ProtectedKind::Policy | ProtectedKind::ObserverOutput => {
                place.links.iter().any(|link| link.starts_with(source))
            }
        };
    if !is_exposed {
        return Ok(());
    }
    let message =
        format!("{} leads to {}, and is never mounted writable", mount.source, place.describe());
    Err(Failure::new(Fault::Refused, message).hint("remove `:rw`, or mount a narrower folder"))
}

fn create(place: &ProtectedPath) -> Result<(), Failure> {
    if place.path.exists() {
        return Ok(());
    }
    // Every user must be able to see that a policy's folder is empty.
    let mode = if place.kind == ProtectedKind::PluginCache { 0o700 } else { 0o755 };
    std::fs::DirBuilder::new().recursive(true).mode(mode).create(&place.path).map_err(|error| {
        Failure::system(format!(
            "cannot protect {} from the container: {error}",
            place.path.display()
        ))
        .hint("mount a narrower folder, or move XDG_CACHE_HOME and XDG_CONFIG_HOME out of it")
    })
}
