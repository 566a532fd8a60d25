//! The `engine_socket` key: lets a container use the engine, and removes the containers that it
//! leaves there.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use playbook_format::paths::resolve;
use playbook_protocol::{EngineSocket, Failure, Fault, Level, Mount, MountReview};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;

use super::host::DockerHost;
use crate::api::{ContainerSpec, Engine};

const USUAL_SOCKET: &str = "/var/run/docker.sock";

/// Mounts the engine's socket if the volume policies allow it, and returns whether they do. A
/// refusal is only a warning.
pub async fn grant(
    socket: &EngineSocket,
    spec: &mut ContainerSpec,
    host: &DockerHost,
    link: &JobLink,
) -> Result<bool, Failure> {
    let local = host.engine.address.strip_prefix("unix://").filter(|_| host.shares_files);
    let path = if host.shares_files {
        resolve(Path::new(local.unwrap_or(USUAL_SOCKET)))
    } else {
        USUAL_SOCKET.into()
    };
    let mount = Mount::bind(utf8(&path)?, &socket.at, true);
    let unresolved = Vec::from_iter((!host.shares_files).then(|| mount.source.clone()));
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
        .filter(|gid| host.shares_files && *gid != 0);
    spec.groups.extend(group.map(|gid| gid.to_string()));
    spec.env.push(format!("DOCKER_HOST=unix://{}", socket.at));
    spec.mounts.retain(|other| other.target != mount.target);
    spec.mounts.push(mount);
    Ok(true)
}

/// Removes the container called `name`, or else all containers that have `name` as a label.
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
