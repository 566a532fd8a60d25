//! Detects whether an engine sees this machine's files. A Unix socket is no proof: playbook may
//! itself be in a container, or the engine in a virtual machine.

use std::path::Path;

use bollard::errors::Error;
use bollard::models::{ContainerCreateBody, HostConfig, Mount, MountType};
use playbook_protocol::{Failure, Pull};
use playbook_system::channel::JobLink;

use super::engine::{is_not_found, reason};
use super::{ContainerSpec, Engine, Resources, causes};

const NO_IMAGE: &str = "playbook-no-such-image";

impl Engine {
    /// Whether the engine sees all of `paths`, and a marker folder that is created for the check.
    pub async fn shares_files(&self, paths: &[&Path], link: &JobLink) -> Result<bool, Failure> {
        let Ok(marker) = tempfile::Builder::new().prefix("playbook-").tempdir() else {
            return Ok(self.address.starts_with("unix://"));
        };
        let existing: Vec<_> = paths.iter().copied().chain([marker.path()]).collect();
        let absent = marker.path().with_extension("absent");
        // Docker checks the mounts before it looks for the image, so nothing need be created.
        match tokio::join!(self.try_binds(&existing), self.try_binds(std::slice::from_ref(&absent)))
        {
            (Some(seen), Some(false)) => Ok(seen),
            _ => self.can_read(marker.path(), link).await,
        }
    }

    /// Whether the engine confirms that `path` does not exist on the engine's machine.
    pub async fn lacks_path(&self, path: &str) -> bool {
        self.try_binds(&[path]).await == Some(false)
    }

    /// Whether the engine finds all of `sources`. Returns `None` if the response is inconclusive.
    async fn try_binds(&self, sources: &[impl AsRef<Path>]) -> Option<bool> {
        let bind = |(index, source): (usize, &Path)| Mount {
            typ: Some(MountType::BIND),
            source: Some(source.display().to_string()),
            target: Some(format!("/{index}")),
            ..Default::default()
        };
        let mounts = sources.iter().map(AsRef::as_ref).enumerate().map(bind).collect();
        let request = ContainerCreateBody {
            image: Some(NO_IMAGE.into()),
            host_config: Some(HostConfig { mounts: Some(mounts), ..Default::default() }),
            ..Default::default()
        };
        match self.docker.create_container(None, request).await.err()? {
            error if is_not_found(&error) => Some(true),
            error @ Error::DockerResponseServerError { status_code: 400, .. } => {
                causes::is_invalid_mount(&reason(error)).then_some(false)
            }
            _ => None,
        }
    }

    /// Whether the engine can read a file in `marker`. This slower check uses a container that is
    /// never started. Podman creates a missing source, so only the contents count.
    async fn can_read(&self, marker: &Path, link: &JobLink) -> Result<bool, Failure> {
        let text = marker.display().to_string();
        fs_err::write(marker.join("file"), &text)?;
        let mut spec =
            ContainerSpec::idle(&self.image("scratch", Pull::Missing, None, link).await?);
        spec.mounts.push(playbook_protocol::Mount::bind(&text, "/marker", false));
        let mut resources = Resources::new(self)?;
        let read =
            async { resources.container(spec, link).await?.read_file("/marker/file").await }.await;
        resources.remove(link).await;
        Ok(matches!(read, Ok(Some(bytes)) if bytes == text.as_bytes()))
    }
}
