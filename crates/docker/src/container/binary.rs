//! Puts playbook's own binary into a container.

use std::path::Path;

use playbook_agent::backends::binary::{Binary, FOLDER};
use playbook_protocol::{Failure, Level, Mount, MountKind};
use playbook_system::channel::JobLink;

use super::host::DockerHost;
use crate::api::{ContainerSpec, Image, Resources, add_file};

/// Returns the binary to run in `image`, or `None` if `own` suits the image's architecture. `given`
/// is the user's `--agent-binary`.
pub fn for_image(
    image: &Image,
    given: Option<&Path>,
    own: &Binary,
) -> Result<Option<Binary>, Failure> {
    Binary::for_architecture(&image.architecture, given, own).map_err(|mismatch| Failure {
        message: format!("the image {} {}", image.name, mismatch.message),
        hints: vec![mismatch.hints.concat() + ", or set `platform`"],
        ..mismatch
    })
}

/// Returns the mounts that put `binary` into a container. If the engine cannot see the host's
/// files, the binary is uploaded to a volume, once in a run.
pub async fn mounts(
    binary: &Binary,
    host: &DockerHost,
    image: &Image,
    link: &JobLink,
) -> Result<Vec<Mount>, Failure> {
    if host.shares_files {
        return binary.mounts();
    }
    let mut shipped = host.shipped.lock().await;
    let (resources, volumes) = match &mut *shipped {
        Some(shipped) => shipped,
        none => none.insert((Resources::new(&host.engine)?, std::collections::HashMap::new())),
    };
    let mount = |volume: &str, writable| Mount {
        kind: MountKind::Volume,
        ..Mount::bind(volume, FOLDER, writable)
    };
    let key = binary.program().display().to_string();
    if !volumes.contains_key(&key) {
        link.log(Level::Info, "Uploading playbook itself");
        let volume = resources.volume().await?;
        let helper =
            ContainerSpec { mounts: vec![mount(&volume, true)], ..ContainerSpec::idle(image) };
        let files = binary.files.clone();
        let pack = move |archive: &mut _, folder: &str| {
            files.iter().try_for_each(|(file, name)| {
                add_file(archive, &format!("{folder}/{name}"), 0o755, &fs_err::read(file)?)
            })
        };
        resources.container(helper, link).await?.upload_to_volume(FOLDER, pack).await?;
        volumes.insert(key.clone(), volume);
    }
    Ok(vec![mount(&volumes[&key], false)])
}
