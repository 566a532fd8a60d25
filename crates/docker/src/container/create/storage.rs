//! The files that a container sees: mounts, uploads and the copy of the workspace.

use playbook_agent::container::mounts::{Mounts, PathMap, bind, prepare_source};
use playbook_agent::container::protected_mounts::{
    places_of_secrets, protective_mounts, secrets_to_cover,
};
use playbook_format::pattern::Ignore;
use playbook_protocol::{Container, Failure, Mount, MountKind, Workspace};
use playbook_system::folders::utf8;

use super::ContainerBuilder;
use crate::api::{Image, WantedImage};
use crate::container::create_request::readable_file;
use crate::container::identity::Identity;
use crate::container::ownership::ChownHelper;
use crate::container::transfer::{Owner, Snapshot};
use crate::container::uploads::Uploads;

impl ContainerBuilder<'_> {
    /// Turns the `allowed` mounts into the container's final mounts. `step` is given for a service.
    pub(super) async fn storage(
        &mut self,
        container: &Container,
        step: Option<&Container>,
        mut allowed: Vec<Mount>,
        requested: &Mounts,
        (identity, image): (&Identity, &Image),
    ) -> Result<Vec<Mount>, Failure> {
        if !container.caches.is_empty() {
            let owner = self.owner(identity, image).await?;
            self.container_resources
                .caches
                .restore(container, &mut allowed, image, owner, self.resources, self.link)
                .await?;
        }
        self.container_resources.uploads.withheld.clone_from(&container.withheld);
        let workspace = allowed
            .iter_mut()
            .find(|mount| Some(&mount.target) == requested.path_map.workspace.as_ref());
        if let Some((workspace, mount)) =
            container.workspace.as_ref().filter(|workspace| workspace.is_copy).zip(workspace)
        {
            *mount = self.copy(workspace, mount, step, (identity, image)).await?;
        }
        let covers = self.cover_secrets(container, &allowed, &requested.path_map)?;
        let mounts = self.engine_mounts(allowed, requested, image).await?;
        let uploaded = self.container_resources.uploads.take_new_volumes();
        if self.host.engine.podman.is_some() && !uploaded.is_empty() {
            let owner = self.owner(identity, image).await?;
            self.chown_uploads(uploaded, owner, image).await?;
        }
        Ok([mounts, covers].concat())
    }

    /// Returns mounts of an empty file over each secret's file that an implicit mount would show.
    fn cover_secrets(
        &mut self,
        container: &Container,
        mounts: &[Mount],
        path_map: &PathMap,
    ) -> Result<Vec<Mount>, Failure> {
        self.withheld = places_of_secrets(&container.withheld, mounts);
        let targets = secrets_to_cover(&container.withheld, mounts, path_map);
        if targets.is_empty() || !self.host.shares_files {
            return Ok(Vec::new());
        }
        let empty = readable_file(&[])?;
        let covers = targets.iter().map(|target| bind(&empty, utf8(target)?, false)).collect();
        self.container_resources.temporary_files.push(empty);
        covers
    }

    /// Returns the mount of the workspace's private copy, which the step and its services share.
    /// `step` is given for a service, since the step's user owns the copy.
    async fn copy(
        &mut self,
        workspace: &Workspace,
        original: &Mount,
        step: Option<&Container>,
        (identity, image): (&Identity, &Image),
    ) -> Result<Mount, Failure> {
        if let Some(copy) = &self.workspace_copy {
            return Ok(copy.clone());
        }
        let Self { host, link, .. } = *self;
        let owner = match step {
            Some(step) => {
                let image = host.engine.pinned_image(WantedImage::of(step), link);
                self.owner(&host.caller.identity(&step.user), &link.unless_signalled(image).await?)
                    .await?
            }
            None => self.owner(identity, image).await?,
        };
        prepare_source(original)?;
        let ignore = Ignore::new(workspace.ignore.iter().map(String::as_str))
            .map_err(|(_, why)| Failure::invalid(why))?;
        let copy = Uploads::copy(
            original.clone(),
            Snapshot { owner, ignore, withheld: self.container_resources.uploads.withheld.clone() },
            image,
            self.resources,
            link,
        )
        .await?;
        self.chown_uploads(vec![copy.clone()], owner, image).await?;
        Ok(self.workspace_copy.insert(copy).clone())
    }

    /// Makes `owner` the owner of uploaded `volumes`, since Podman gives all uploads to root.
    async fn chown_uploads(
        &self,
        volumes: Vec<Mount>,
        owner: Option<Owner>,
        image: &Image,
    ) -> Result<(), Failure> {
        let Some(owner) = owner.filter(|(uid, _)| *uid != 0 && self.host.engine.podman.is_some())
        else {
            return Ok(());
        };
        let agent_binary = self.step_container.and_then(|step| step.agent_binary.clone());
        Box::pin(
            ChownHelper { image: image.clone(), agent_binary }.chown(volumes, owner, self.host),
        )
        .await
    }

    /// Returns the allowed mounts in a form that the engine can mount. Binds become uploads if the
    /// engine does not see the host's files.
    async fn engine_mounts(
        &mut self,
        allowed: Vec<Mount>,
        requested: &Mounts,
        image: &Image,
    ) -> Result<Vec<Mount>, Failure> {
        let is_host_bind = |mount: &Mount| {
            mount.kind == MountKind::Bind && !requested.unresolved.contains(&mount.source)
        };
        let (host_binds, mut mounts): (Vec<_>, Vec<_>) =
            allowed.into_iter().partition(is_host_bind);
        let protective = protective_mounts(&host_binds, self.link.run())?;
        host_binds.iter().try_for_each(prepare_source)?;
        if self.host.shares_files {
            mounts.extend(host_binds.into_iter().chain(protective));
        } else if let Some(mount) = host_binds.first().filter(|_| self.deploy_options.is_some()) {
            return Err(Failure::invalid(format!(
                "this engine does not see {}, and an upload would not outlast the run",
                mount.source
            ))
            .hint(
                "put the files into the image, \
                    or use a named volume or an absolute path on the engine's machine",
            ));
        } else {
            let is_implicit = |mount: &Mount| requested.path_map.is_implicit(mount);
            mounts.extend(
                self.container_resources
                    .uploads
                    .stage(host_binds, is_implicit, image, self.resources, self.link)
                    .await?,
            );
        }
        Ok(mounts)
    }
}
