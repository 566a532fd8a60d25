//! Lists the mounts of a container, among them those that only Docker has.

use std::collections::HashMap;

use playbook_agent::container::OWN_FOLDER;
use playbook_agent::container::mounts::Mounts;
use playbook_protocol::{Container, Device, Failure, Mount, MountKind, VolumeSource};

use super::caches;
use super::host::DockerHost;

/// `services` has the ids of the step's services, by their names.
pub async fn resolve(
    container: &Container,
    host: &DockerHost,
    sockets: Vec<Mount>,
    services: &HashMap<String, String>,
) -> Result<Mounts, Failure> {
    let mut mounts = Mounts::new(container, sockets);
    for volume in &container.volumes {
        let is_left_out = match &volume.source {
            VolumeSource::Path(path) if path.starts_with('/') && !host.shares_files => {
                volume.is_optional && host.engine.lacks_path(path).await
            }
            _ => mounts.leaves_out(volume),
        };
        if !is_left_out {
            mounts.add_volume(volume, host.shares_files)?;
        }
    }
    if let Some(workspace) = &container.workspace {
        mounts.add_workspace(workspace, &host.caller.home)?;
    }
    for cache in &container.caches {
        if mounts.list.iter().any(|other| other.target == cache.target) {
            return Err(Failure::invalid(format!(
                "something else is mounted at {}, where a cache is",
                cache.target
            ))
            .hint("choose another place"));
        }
        mounts.list.push(caches::mount(cache));
    }
    mounts.add_code(&container.code)?;
    for device in &container.devices {
        if let Device::Path { source, target, access } = device {
            let device = Mount {
                kind: MountKind::Device,
                options: vec![access.clone()],
                ..Mount::bind(source, target, access.contains('w'))
            };
            mounts.add_engine_mount(device, host.shares_files)?;
        }
    }
    // One by one, and not by the engine's own `VolumesFrom`, so that the policies see each.
    for (name, writable) in &container.volumes_from {
        for mut mount in host.engine.mounts_of(services.get(name).unwrap_or(name)).await? {
            mount.writable &= writable;
            if !mount.target.starts_with(OWN_FOLDER)
                && mounts.list.iter().all(|own| own.target != mount.target)
            {
                mounts.add_engine_mount(mount, host.shares_files)?;
            }
        }
    }
    Ok(mounts)
}
