//! Copies files out of an image. Nothing in the image is run, so the image needs no shell.

use std::path::{Path, PathBuf};

use playbook_protocol::{Failure, Level};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::TreeReceiver;

use super::extracted::make_room;
use crate::api::{ContainerHandle, ContainerSpec, Engine, Image, Resources};

pub async fn extract(
    engine: &Engine,
    image: &Image,
    paths: &[(String, PathBuf)],
    link: &JobLink,
) -> Result<(), Failure> {
    let mut resources = Resources::new(engine)?;
    let extracted = async {
        let container = resources.container(ContainerSpec::idle(image), link).await?;
        for (source, destination) in paths {
            link.unless_signalled(extract_one(&container, source, destination, link))
                .await
                .map_err(|failure| Failure {
                    message: format!("cannot extract {source}: {}", failure.message),
                    ..failure
                })?;
        }
        Ok(())
    };
    let extracted = extracted.await;
    resources.remove(link).await;
    extracted
}

async fn extract_one(
    container: &ContainerHandle,
    source: &str,
    destination: &Path,
    link: &JobLink,
) -> Result<(), Failure> {
    let missing = || Failure::step("the image has no such file").hint("give its path from `/`");
    let path = container.resolve(source).await;
    let mut receiver = TreeReceiver::new(destination, link.run())?;
    let download =
        container.download(&path, move |archive| receiver.take_archive(archive).map(|()| receiver));
    let mut receiver = download.await?.ok_or_else(missing)?;
    let left_out = receiver.seal();
    receiver.check_protected_paths()?;
    for (old, new) in make_room(&receiver, destination, link.run())? {
        let [old, new] = [old.display(), new.display()];
        link.log(Level::Warn, format!("{old} did not come from `extract`, so it is kept as {new}"));
    }
    receiver.deliver()?;
    for path in left_out {
        link.log(
            Level::Warn,
            format!("Leaving out the link {}, which may lead out of its folder", path.display()),
        );
    }
    link.log(Level::Info, format!("Extracted {source} to {}", destination.display()));
    Ok(())
}
