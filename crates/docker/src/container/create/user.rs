//! Makes a container's user known to the image, and the owner of new volumes.

use std::path::Path;

use playbook_agent::container::accounts::FILES;
use playbook_agent::container::{FALLBACK_HOME, environments};
use playbook_protocol::{Failure, Mount, MountKind};
use playbook_system::lock::MachineLock;

use super::ContainerBuilder;
use crate::api::{ContainerHandle, ContainerSpec, Image};
use crate::container::caches;
use crate::container::identity::Identity;
use crate::container::image_accounts::accounts_of;
use crate::container::ownership::ChownHelper;
use crate::container::transfer::Owner;

/// The volumes that the engine creates along with a container, and the owner that they need.
pub(super) struct NewVolumes {
    targets: Vec<String>,
    owner: Owner,
    helper: ChownHelper,
    /// Another step must not find the volumes, and use them, before they have their owner.
    _lock: MachineLock,
}

impl ContainerBuilder<'_> {
    /// Returns the uid and gid that the container's program runs as, or `None` if the image does
    /// not know the user.
    pub(super) async fn owner(
        &mut self,
        identity: &Identity,
        image: &Image,
    ) -> Result<Option<Owner>, Failure> {
        if let Some(ids) = &identity.ids {
            return Ok(Some((ids.uid, ids.gid())));
        }
        let user = identity.user.clone().unwrap_or_else(|| image.user());
        Ok(accounts_of(image, self.resources, self.link).await?.owner(&user))
    }

    /// Sets the user's name in `spec`, and returns the account files that define the name.
    pub(super) async fn name_user(
        &mut self,
        identity: &Identity,
        image: &Image,
        spec: &mut ContainerSpec,
        is_step: bool,
    ) -> Result<Vec<(String, Vec<u8>)>, Failure> {
        let Some(ids) = &identity.ids else { return Ok(Vec::new()) };
        let accounts = accounts_of(image, self.resources, self.link).await?;
        let name = accounts.user(ids.uid).unwrap_or(&ids.name);
        spec.env.extend([format!("USER={name}"), format!("LOGNAME={name}")]);
        // Root may want to change the files, as `adduser` does, and a mount would forbid that.
        if identity.create || ids.uid == 0 && accounts.user(0).is_some() && ids.groups.len() == 1 {
            return Ok(Vec::new());
        }
        spec.groups = ids.groups.iter().skip(1).map(|(gid, _)| gid.to_string()).collect();
        let texts = accounts.with(ids, if is_step { FALLBACK_HOME } else { "/" });
        let is_free = |file: &str| {
            !spec.mounts.iter().any(|mount| Path::new(file).starts_with(&mount.target))
        };
        let files = FILES.into_iter().zip(texts).filter(|(file, _)| is_free(file));
        Ok(files.filter_map(|(file, text)| Some((file.into(), text?.into_bytes()))).collect())
    }

    /// Makes the container's user the owner of the volumes that were created along with `created`.
    pub(super) async fn chown_new_volumes(
        &self,
        new: NewVolumes,
        created: &ContainerHandle,
    ) -> Result<(), Failure> {
        let NewVolumes { targets, owner, helper, _lock } = new;
        let mut volumes = self.host.engine.mounts_of(&created.id).await?;
        volumes
            .retain(|volume| volume.kind == MountKind::Volume && targets.contains(&volume.target));
        let volumes = volumes.into_iter().map(|it| Mount { writable: true, ..it }).collect();
        helper.chown(volumes, owner, self.host).await.map_err(|failure| Failure {
            message: format!("its new volume cannot be made writable: {}", failure.message),
            ..failure
        })
    }

    /// Finds the writable volumes among `mounts` that the engine has yet to create, and would give
    /// to root.
    pub(super) async fn new_volumes(
        &mut self,
        mounts: &[Mount],
        identity: &Identity,
        helper: &ChownHelper,
    ) -> Result<Option<NewVolumes>, Failure> {
        let is_volume = |mount: &&Mount| {
            // A later container writes to the volume of environments.
            let is_written = mount.writable || mount.target == environments::TARGET;
            mount.kind == MountKind::Volume && is_written && !caches::is_cache(mount)
        };
        if self.deploy_options.is_some() || !mounts.iter().any(|mount| is_volume(&mount)) {
            return Ok(None);
        }
        let Some(owner) = self.owner(identity, &helper.image).await?.filter(|(uid, _)| *uid != 0)
        else {
            return Ok(None);
        };
        let lock = self
            .link
            .unless_signalled(async { Ok(MachineLock::take("new-volumes").await?) })
            .await?;
        let mut targets = Vec::new();
        for volume in mounts.iter().filter(is_volume) {
            if volume.source.is_empty() || !self.host.engine.has_volume(&volume.source).await? {
                targets.push(volume.target.clone());
            }
        }
        Ok((!targets.is_empty()).then(|| NewVolumes {
            targets,
            owner,
            helper: helper.clone(),
            _lock: lock,
        }))
    }
}
