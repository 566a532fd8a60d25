//! Adds a layer to an image in the containerd store, which loads no image without all of its
//! layers. The layer is unpacked in a bare container, which the engine then commits. A whiteout
//! file such as `.wh.NAME` passes unchanged into the new layer, where it deletes NAME.

use std::io;

use bollard::models::{ContainerConfig, ContainerCreateBody, HostConfig, ImageConfig};
use bollard::query_parameters::{CommitContainerOptions, CreateContainerOptions};
use playbook_protocol::{Commit, Failure};

use super::commit::apply_commit;
use super::engine::cannot;
use super::load::Layer;
use super::resources::ResourceKind;
use super::{ContainerHandle, Engine, Image, owner};

impl Engine {
    /// Adds `layer` to `base`, and returns the new image's id.
    pub(super) async fn replay(
        &self,
        base: &Image,
        layer: Layer,
        commit: &Commit,
    ) -> Result<String, Failure> {
        let name = owner::encode_in_name(&self.run)?;
        let replayed = async {
            // The engine fills a commit's empty settings from the container. So to clear the
            // command or the entrypoint, the container must have no command.
            let clears_command =
                [&commit.cmd, &commit.entrypoint].into_iter().flatten().any(Vec::is_empty);
            let has_command = !clears_command && self.create_bare(&name, base, None).await.is_ok();
            if !has_command {
                self.create_bare(&name, base, Some(vec!["none".into()])).await?;
            }
            let container = ContainerHandle { engine: self.clone(), id: name.clone() };
            container
                .upload(move |archive| io::copy(&mut layer.reader(), archive.get_mut()))
                .await?;
            let ImageConfig {
                cmd,
                entrypoint,
                env,
                labels,
                exposed_ports,
                user,
                working_dir,
                shell,
                on_build,
                ..
            } = apply_commit(base.settings(), commit, &self.run);
            let entrypoint = entrypoint.or((!has_command).then(Vec::new));
            let config = ContainerConfig {
                cmd,
                entrypoint,
                env,
                labels,
                exposed_ports,
                user,
                working_dir,
                shell,
                on_build,
                ..Default::default()
            };
            let options =
                CommitContainerOptions { container: Some(name.clone()), ..Default::default() };
            Ok(self
                .with_long_timeout()
                .commit_container(options, config)
                .await
                .map_err(cannot("save the container"))?
                .id)
        };
        let replayed = replayed.await;
        self.remove(ResourceKind::Container, &name).await.and(replayed)
    }

    async fn create_bare(
        &self,
        name: &str,
        image: &Image,
        entrypoint: Option<Vec<String>>,
    ) -> Result<(), Failure> {
        let options = CreateContainerOptions {
            name: Some(name.into()),
            platform: image.platform.clone().unwrap_or_default(),
        };
        let host_config =
            Some(HostConfig { network_mode: Some("none".into()), ..Default::default() });
        let request = ContainerCreateBody {
            image: Some(image.id.clone()),
            entrypoint,
            host_config,
            ..Default::default()
        };
        self.docker
            .create_container(Some(options), request)
            .await
            .map(drop)
            .map_err(cannot("create a container"))
    }
}
