//! `engine_socket`: lets a container use the engine, and removes what it leaves there.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use playbook_format::paths::resolve;
use playbook_protocol::{EngineSocket, Failure, Fault, Level, Mount, MountReview};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;

use super::host::DockerHost;
use crate::api::{Engine, Spec};

const USUAL_SOCKET: &str = "/var/run/docker.sock";

/// Returns whether the volume policies allow it. If not, the container does without.
pub async fn grant(
    socket: &EngineSocket,
    spec: &mut Spec,
    machine: &DockerHost,
    link: &JobLink,
) -> Result<bool, Failure> {
    let local = machine.engine.address.strip_prefix("unix://").filter(|_| machine.shares_files);
    let path = if machine.shares_files {
        resolve(Path::new(local.unwrap_or(USUAL_SOCKET)))
    } else {
        USUAL_SOCKET.into()
    };
    let mount = Mount::bind(utf8(&path)?, &socket.at, true);
    let unresolved = Vec::from_iter((!machine.shares_files).then(|| mount.source.clone()));
    let review = MountReview {
        image: spec.image.clone(),
        mounts: vec![mount.clone()],
        unresolved,
        ..MountReview::default()
    };
    let refusal = match link.unless_signalled(link.review(review)).await {
        Ok(allowed) if allowed == [mount.clone()] => None,
        // A socket that is mounted read-only works all the same.
        Ok(_) => Some("a volume policy does not allow it as it is".into()),
        Err(failure) if failure.fault == Fault::Refused => Some(failure.message),
        Err(failure) => return Err(failure),
    };
    if let Some(why) = refusal {
        if link.run().is_first_warning("engine socket refused") {
            link.log(Level::Warn, format!("The Docker socket is left out, since {why}"));
        }
        return Ok(false);
    }
    let warning = "The Docker socket is mounted, \
        which makes the container as good as root on the engine's machine";
    if link.run().is_first_warning("engine socket mounted") {
        link.log(Level::Warn, warning);
    }
    let group = path
        .metadata()
        .ok()
        .map(|socket| socket.gid())
        .filter(|gid| machine.shares_files && *gid != 0);
    spec.groups.extend(group.map(|gid| gid.to_string()));
    spec.env.push(format!("DOCKER_HOST=unix://{}", socket.at));
    spec.mounts.retain(|other| other.target != mount.target);
    spec.mounts.push(mount);
    Ok(true)
}

/// Removes the container of that name, or else all that have it as a label.
pub async fn remove(name: &str, engine: &Engine) -> Result<(), Failure> {
    let found = match engine.container_named(name).await? {
        Some(named) => vec![named],
        None => engine.containers_with("label", name).await?,
    };
    for found in found {
        found.container.discard(true).await?;
    }
    Ok(())
}
