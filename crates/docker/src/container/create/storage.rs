//! The files that a container sees: mounts, uploads and the copy of the workspace.

use std::path::PathBuf;

use playbook_format::pattern::Ignore;
use playbook_protocol::{Container, Failure, Mount, MountKind, Workspace};
use playbook_system::folders::utf8;

use super::ContainerBuilder;
use crate::api::Image;
use crate::container::create_request::readable_file;
use crate::container::identity::Identity;
use crate::container::mounts::{Mounts, Places, bind, ready};
use crate::container::ownership::Helper;
use crate::container::shield::{shield, visible_at};
use crate::container::transfer::{Owner, Snapshot};
use crate::container::uploads::Uploads;

impl ContainerBuilder<'_> {
    /// The container's mounts, made of those that are `allowed`. `step` is given for a service.
    pub(super) async fn storage(
        &mut self,
        container: &Container,
        step: Option<&Container>,
        mut allowed: Vec<Mount>,
        asked: &Mounts,
        (identity, image): (&Identity, &Image),
    ) -> Result<Vec<Mount>, Failure> {
        if !container.caches.is_empty() {
            let owner = self.owner(identity, image).await?;
            self.belongings
                .caches
                .restore(container, &mut allowed, image, owner, self.resources, self.link)
                .await?;
        }
        self.belongings.uploads.withheld.clone_from(&container.withheld);
        let workspace =
            allowed.iter_mut().find(|mount| Some(&mount.target) == asked.places.workspace.as_ref());
        if let Some((workspace, mount)) =
            container.workspace.as_ref().filter(|workspace| workspace.is_copy).zip(workspace)
        {
            *mount = self.copy(workspace, mount, step, (identity, image)).await?;
        }
        let covers = self.cover_secrets(container, &allowed, &asked.places)?;
        let mounts = self.provide(allowed, asked, image).await?;
        let uploaded = self.belongings.uploads.take_new_volumes();
        if self.machine.engine.podman.is_some() && !uploaded.is_empty() {
            let owner = self.owner(identity, image).await?;
            self.give_uploads(uploaded, owner, image).await?;
        }
        Ok([mounts, covers].concat())
    }

    /// Mounts of an empty file over each secret's file that the container would see unasked.
    fn cover_secrets(
        &mut self,
        container: &Container,
        mounts: &[Mount],
        places: &Places,
    ) -> Result<Vec<Mount>, Failure> {
        let files =
            container.withheld.iter().filter(|file| self.machine.shares_files && file.is_file());
        let unasked = || mounts.iter().filter(|mount| places.is_unasked(mount, &self.machine.base));
        let targets: Vec<_> = files
            .flat_map(|file| unasked().filter_map(|mount| visible_at(file, mount, mounts)))
            .collect();
        // A volume may show such a file to the step, but it is no artifact there either.
        let places_of =
            |file| mounts.iter().filter_map(move |mount| visible_at(file, mount, mounts));
        self.withheld =
            container.withheld.iter().map(PathBuf::as_path).flat_map(places_of).collect();
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        let empty = readable_file(&[])?;
        let covers = targets.iter().map(|target| bind(&empty, utf8(target)?, false)).collect();
        self.belongings.temporary_files.push(empty);
        covers
    }

    /// The private copy of the workspace, which the step and its services share. `step` is given
    /// while one of those asks.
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
        let Self { machine, link, .. } = *self;
        let owner = match step {
            Some(step) => {
                let image =
                    machine.engine.image(&step.image, step.pull, step.platform.as_deref(), link);
                self.owner(
                    &machine.caller.identity(&step.user),
                    &link.unless_signalled(image).await?,
                )
                .await?
            }
            None => self.owner(identity, image).await?,
        };
        ready(original)?;
        let ignore = Ignore::new(workspace.ignore.iter().map(String::as_str))
            .map_err(|(_, why)| Failure::invalid(why))?;
        let copy = Uploads::copy(
            original.clone(),
            Snapshot { owner, ignore, withheld: self.belongings.uploads.withheld.clone() },
            image,
            self.resources,
            link,
        )
        .await?;
        self.give_uploads(vec![copy.clone()], owner, image).await?;
        Ok(self.workspace_copy.insert(copy).clone())
    }

    /// Podman makes root the owner of what is uploaded to a volume.
    async fn give_uploads(
        &self,
        volumes: Vec<Mount>,
        owner: Option<Owner>,
        image: &Image,
    ) -> Result<(), Failure> {
        let Some(owner) =
            owner.filter(|(uid, _)| *uid != 0 && self.machine.engine.podman.is_some())
        else {
            return Ok(());
        };
        let agent_binary = self.principal.and_then(|step| step.agent_binary.clone());
        Box::pin(Helper { image: image.clone(), agent_binary }.give(volumes, owner, self.machine))
            .await
    }

    /// The allowed mounts in a form that the engine can make.
    async fn provide(
        &mut self,
        allowed: Vec<Mount>,
        asked: &Mounts,
        image: &Image,
    ) -> Result<Vec<Mount>, Failure> {
        let is_ours = |mount: &Mount| {
            mount.kind == MountKind::Bind && !asked.unresolved.contains(&mount.source)
        };
        let (ours, mut mounts): (Vec<_>, Vec<_>) = allowed.into_iter().partition(is_ours);
        let shield = shield(&ours, self.link.run())?;
        ours.iter().try_for_each(ready)?;
        if self.machine.shares_files {
            mounts.extend(ours.into_iter().chain(shield));
        } else if let Some(mount) = ours.first().filter(|_| self.lasting.is_some()) {
            return Err(Failure::invalid(format!(
                "this engine does not see {}, and an upload would not outlast the run",
                mount.source
            ))
            .hint(
                "put the files into the image, \
                    or use a named volume or an absolute path on the engine's machine",
            ));
        } else {
            let is_unasked = |mount: &Mount| asked.places.is_unasked(mount, &self.machine.base);
            mounts.extend(
                self.belongings
                    .uploads
                    .stage(ours, is_unasked, image, self.resources, self.link)
                    .await?,
            );
        }
        Ok(mounts)
    }
}
