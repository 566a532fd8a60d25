//! The volumes that hold environments: one for each folder, image and user of a container. Building
//! a package runs its code, so projects share no volume.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;
use playbook_agent::container::environments::{EnvironmentEngine, TARGET};
use playbook_format::paths::resolve;
use playbook_protocol::{
    Container, Digest, EnvironmentAccess, Failure, Job, Mount, MountKind, Outcome,
};
use playbook_system::channel::JobLink;
use playbook_system::lock::MachineLock;
use playbook_system::machine;
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;

use super::host::DockerHost;
use super::session::ContainerSession;
use crate::api::{Engine, Image, WantedImage};

/// A name is this start, with the version of the layout, and then `CALLER-FOLDER-USER-IMAGE`.
const START: &str = "playbook-env1";

/// The locks that keep `playbook clean` from removing a volume between two containers of a run.
#[derive(Default)]
pub struct VolumesInUse(Mutex<HashMap<String, Option<MachineLock>>>);

/// An engine as the place where environments are made.
pub struct OnDocker<'a>(pub &'a Arc<DockerHost>);

impl EnvironmentEngine for OnDocker<'_> {
    fn image_id<'a>(
        &'a self,
        container: &'a Container,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Result<String, Failure>> {
        Box::pin(async move {
            Ok(self.0.engine.pinned_image(WantedImage::of(container), link).await?.id)
        })
    }

    fn run_alone<'a>(
        &'a self,
        container: &'a Container,
        job: Job,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let session = Box::pin(ContainerSession::open(self.0, container, None, link)).await?;
            let outcome = session.run(job, link).await;
            session.stop_agent(false, link).await;
            session.close(link).await;
            outcome
        })
    }
}

fn short_digest(text: &str) -> String {
    format!("{:.8}", Digest::of(text.as_bytes()).to_string())
}

fn start_for_caller() -> String {
    format!("{START}-{}-", short_digest(&machine::user_identity()))
}

fn start_for_folder(folder: &Path) -> String {
    let folder = Digest::of(resolve(folder).as_os_str().as_encoded_bytes());
    format!("{}{:.16}-", start_for_caller(), folder.to_string())
}

impl VolumesInUse {
    /// The mounts that `container` needs for its environments.
    pub fn mounts(&self, container: &Container, image: &Image, run: &RunContext) -> Vec<Mount> {
        let of_tools = match &container.environments {
            EnvironmentAccess::None => return Vec::new(),
            EnvironmentAccess::Read => None,
            EnvironmentAccess::Write(mounts) => Some(mounts),
        };
        let name = format!(
            "{}{}-{:.16}",
            start_for_folder("".as_ref()),
            short_digest(&format!("{:?} {}", container.user, container.folder.display())),
            image.id.trim_start_matches("sha256:")
        );
        let hold = || MachineLock::try_take(&format!("{name}/{}", run.id())).ok().flatten();
        lock(&self.0).entry(name.clone()).or_insert_with(hold);
        let volume =
            Mount { kind: MountKind::Volume, ..Mount::bind(&name, TARGET, of_tools.is_some()) };
        [volume].into_iter().chain(of_tools.into_iter().flatten().cloned()).collect()
    }
}

/// Removes the caller's volumes whose image is gone, and with `all_here` those of the working
/// directory. A volume in use stays. Returns how many were removed.
pub async fn remove_environment_volumes(engine: &Engine, all_here: bool) -> Result<usize, Failure> {
    let here = start_for_folder("".as_ref());
    let mut removed = 0;
    for name in engine.unused_volumes(&start_for_caller()).await? {
        let image = name.rsplit('-').next().unwrap_or_default();
        let is_due =
            all_here && name.starts_with(&here) || engine.find(image, None).await?.is_none();
        if is_due && MachineLock::list(&name).is_empty() {
            engine.remove_volume(&name).await?;
            removed += 1;
        }
    }
    Ok(removed)
}
