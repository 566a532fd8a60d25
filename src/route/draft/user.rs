//! Who a container's user is to the image, and what it owns.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use playbook_wire::{Failure, HandOver, Mount, MountKind};

use super::Drafter;
use crate::docker::{Image, Spec};
use crate::route::SPARE_HOME;
use crate::route::accounts::{Accounts, FILES};
use crate::route::identity::Identity;
use crate::route::transfer::Owner;

impl Drafter<'_> {
    /// Whom the container's program runs as, if the image tells.
    pub(super) async fn owner(
        &mut self,
        identity: &Identity,
        image: &Image,
    ) -> Result<Option<Owner>, Failure> {
        if let Some(ids) = &identity.ids {
            return Ok(Some((ids.uid, ids.gid())));
        }
        let user = identity.user.clone().unwrap_or_else(|| image.user());
        Ok(Accounts::of(image, self.resources, self.link).await?.owner(&user))
    }

    /// Gives the user a name, and returns the files that do so.
    pub(super) async fn name_user(
        &mut self,
        identity: &Identity,
        image: &Image,
        spec: &mut Spec,
        is_step: bool,
    ) -> Result<Vec<(String, Vec<u8>)>, Failure> {
        let Some(ids) = &identity.ids else { return Ok(Vec::new()) };
        let accounts = Accounts::of(image, self.resources, self.link).await?;
        let name = accounts.user(ids.uid).unwrap_or(&ids.name);
        spec.env.extend([format!("USER={name}"), format!("LOGNAME={name}")]);
        // Root may want to change the files, as `adduser` does, and a mount would forbid that.
        if identity.create || ids.uid == 0 && accounts.user(0).is_some() && ids.groups.len() == 1 {
            return Ok(Vec::new());
        }
        spec.groups = ids.groups.iter().skip(1).map(|(gid, _)| gid.to_string()).collect();
        let texts = accounts.with(ids, if is_step { SPARE_HOME } else { "/" });
        let is_free = |file: &str| {
            !spec.mounts.iter().any(|mount| Path::new(file).starts_with(&mount.target))
        };
        let files = FILES.into_iter().zip(texts).filter(|(file, _)| is_free(file));
        Ok(files.filter_map(|(file, text)| Some((file.into(), text?.into_bytes()))).collect())
    }

    /// The caller's own folders, in which root must leave nothing of its own.
    pub(super) fn hand_over(&self, mounts: &[Mount]) -> Option<HandOver> {
        let ids = Some(&self.machine.caller.ids).filter(|ids| ids.uid != 0)?;
        let is_callers = |mount: &&Mount| {
            mount.writable
                && mount.kind == MountKind::Bind
                && std::fs::metadata(&mount.source).is_ok_and(|source| source.uid() == ids.uid)
        };
        let folders =
            mounts.iter().filter(is_callers).map(|mount| mount.target.clone().into()).collect();
        Some(HandOver { uid: ids.uid, gid: ids.gid(), folders })
    }
}
