//! The files that a container sees: mounts, uploads and the copy of the workspace.

use playbook_wire::{Container, Failure, Mount, MountKind, Workspace};

use super::Drafter;
use crate::docker::Image;
use crate::pattern::Ignore;
use crate::route::cache_shield::cache_shield;
use crate::route::identity::Identity;
use crate::route::mounts::ready;
use crate::route::transfer::Snapshot;
use crate::route::uploads::Uploads;

impl Drafter<'_> {
    /// The private copy of the workspace, which the step and its services share. `step` is given
    /// while one of those asks.
    pub(super) async fn copy(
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
            Snapshot { owner, ignore },
            image,
            self.resources,
            link,
        )
        .await?;
        Ok(self.workspace_copy.insert(copy).clone())
    }

    /// The allowed mounts in a form that the engine can make.
    pub(super) async fn provide(
        &mut self,
        allowed: Vec<Mount>,
        unresolved: &[String],
        image: &Image,
    ) -> Result<Vec<Mount>, Failure> {
        let is_ours =
            |mount: &Mount| mount.kind == MountKind::Bind && !unresolved.contains(&mount.source);
        let (ours, mut mounts): (Vec<_>, Vec<_>) = allowed.into_iter().partition(is_ours);
        let shield = cache_shield(&ours)?;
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
            mounts.extend(
                self.belongings.uploads.stage(ours, image, self.resources, self.link).await?,
            );
        }
        Ok(mounts)
    }
}
