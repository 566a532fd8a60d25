//! `sys_push`, which pushes an image, or an index of images, to registries.

use playbook_protocol::{Failure, Level, Push, Value};
use playbook_system::channel::JobLink;

use super::index;
use crate::api::{Engine, Image};
use crate::built_ins::{Completion, mapping, while_responsive};
use crate::container::Containers;

pub async fn run(
    push: &Push,
    containers: &Containers,
    link: &JobLink,
) -> Result<Completion, Failure> {
    let engine = &containers.engine(push.host.as_deref(), link).await?;
    let images = images(push, engine, containers, link).await?;
    let mut digests = Vec::new();
    for name in &push.to {
        let digest = match &images[..] {
            [image] if !push.as_index => {
                let digest =
                    while_responsive(engine, link, engine.push(&image.id, name, link)).await?;
                containers.built_images.record(name, engine, &image.id);
                digest
            }
            _ => {
                while_responsive(engine, link, index::publish(engine, &images, name, link)).await?
            }
        };
        link.log(Level::Info, format!("Pushed {name}@{digest}"));
        digests.push((name.as_str(), Value::Text(digest)));
    }
    Ok(Completion { identity: ids(&images), result: mapping([("digests", mapping(digests))]) })
}

pub async fn identify(
    push: &Push,
    containers: &Containers,
    link: &JobLink,
) -> Result<String, Failure> {
    let engine = containers.engine(push.host.as_deref(), link).await?;
    Ok(ids(&images(push, &engine, containers, link).await?))
}

fn ids(images: &[Image]) -> String {
    images.iter().map(|image| image.id.as_str()).collect()
}

/// Returns the images to push. An image that this run has built takes precedence, even if its name
/// has since moved to another image.
async fn images(
    push: &Push,
    engine: &Engine,
    containers: &Containers,
    link: &JobLink,
) -> Result<Vec<Image>, Failure> {
    let mut images = Vec::new();
    for name in &push.images {
        let built = containers.built_images.fetch(name, engine, link).await?;
        let found = engine.find(name, None).await?;
        if built
            .as_ref()
            .is_some_and(|built| found.as_ref().is_none_or(|found| found.id != built.id))
        {
            link.log(
                Level::Warn,
                format!("{name} is another image by now: taking the one that this run has made"),
            );
        }
        let missing = || {
            Failure::step(format!("the engine has no image {name}"))
                .hint("build it first, with `sys_build` or `docker.commit`")
        };
        let mut image = built.or(found).ok_or_else(missing)?;
        image.name.clone_from(name);
        images.push(image);
    }
    Ok(images)
}
