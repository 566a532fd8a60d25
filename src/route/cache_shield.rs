//! Keeps a container from writing to the cache of compiled plugins, which later runs load as
//! native code.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use playbook_wire::{Failure, Fault, Mount, MountKind};

use super::mounts::{bind, utf8};
use crate::folders;

/// More mounts, for those that hold the cache among other things, such as `~/.cache`.
pub fn cache_shield(mounts: &[Mount]) -> Result<Vec<Mount>, Failure> {
    let writable = || mounts.iter().filter(|mount| mount.writable && mount.kind == MountKind::Bind);
    let cache = writable().next().and_then(|_| folders::plugin_cache());
    let Some(cache) = cache.map(|cache| folders::resolve(&cache)) else { return Ok(Vec::new()) };
    let mut shield = Vec::new();
    for mount in writable() {
        let source = Path::new(&mount.source);
        if source.starts_with(&cache) || Some(source) == cache.parent() {
            let message = format!(
                "{} is playbook's cache of compiled plugins, and is never mounted writable",
                mount.source
            );
            return Err(Failure::new(Fault::Refused, message).hint("remove `:rw`"));
        }
        let Ok(below) = cache.strip_prefix(source) else { continue };
        let target = Path::new(&mount.target).join(below);
        let hides_it = |other: &Mount| {
            other.target.len() > mount.target.len() && target.starts_with(&other.target)
        };
        if mounts.iter().any(hides_it) {
            continue;
        }
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&cache).map_err(|error| {
            Failure::system(format!(
                "cannot protect {} from the container: {error}",
                cache.display()
            ))
            .hint("set XDG_CACHE_HOME to a folder outside what is mounted writable")
        })?;
        // Each folder on the way becomes a mount point too, which cannot be renamed and replaced.
        let mut inside = PathBuf::new();
        for part in below {
            inside.push(part);
            let target = Path::new(&mount.target).join(&inside);
            shield.push(bind(&source.join(&inside), utf8(&target)?, inside != below)?);
        }
    }
    Ok(shield)
}
