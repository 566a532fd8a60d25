//! The request that creates a container on the engine.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use playbook_agent::container::accounts::FILES;
use playbook_agent::container::mounts::bind;
use playbook_protocol::{Failure, Level};
use playbook_system::channel::JobLink;
use tempfile::TempPath;

use crate::api::{ContainerHandle, ContainerSpec, Resources};

/// Everything that determines a new container. Equal requests give interchangeable containers.
#[derive(Clone, PartialEq)]
pub struct CreateRequest {
    pub spec: ContainerSpec,
    /// Files that are generated for this container, as targets and contents.
    pub files: Vec<(String, Vec<u8>)>,
    /// Whether `files` may be mounted from temporary files of the host.
    pub may_mount_files: bool,
}

/// A container that has been created, with what it still needs before it starts.
pub struct UnstartedContainer {
    pub created: ContainerHandle,
    pub files_to_upload: Vec<(String, Vec<u8>)>,
    /// Mounted files, which must exist until the container has started.
    pub temporary_files: Vec<TempPath>,
}

impl CreateRequest {
    pub async fn create(
        self,
        resources: &mut Resources,
        link: &JobLink,
    ) -> Result<UnstartedContainer, Failure> {
        let Self { mut spec, files, may_mount_files } = self;
        // The engine uploads nothing to a read-only root. But a mounted file must be readable by
        // all, so a secret file is uploaded in any case.
        let (public, mut files_to_upload): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|(target, _)| FILES.contains(&target.as_str()));
        let mut temporary_files = Vec::new();
        for (target, contents) in public {
            match may_mount_files.then(|| readable_file(&contents)) {
                Some(Ok(file)) => {
                    spec.mounts.push(bind(&file, &target, false)?);
                    temporary_files.push(file);
                }
                _ if spec.options.read_only => link.log(
                    Level::Warn,
                    format!("The user cannot be added to {target}, which is read-only"),
                ),
                _ => files_to_upload.push((target, contents)),
            }
        }
        let created = resources.container(spec, link).await?;
        Ok(UnstartedContainer { created, files_to_upload, temporary_files })
    }
}

pub fn readable_file(contents: &[u8]) -> std::io::Result<TempPath> {
    let mut file = playbook_system::draft::new_in(&std::env::temp_dir())?;
    file.write_all(contents)?;
    file.as_file().set_permissions(PermissionsExt::from_mode(0o644))?;
    Ok(file.into_temp_path())
}
