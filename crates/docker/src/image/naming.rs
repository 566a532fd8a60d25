//! `sys_tag` and `sys_commit`, which give an image a name.

use playbook_protocol::{ContainerCommit, Failure, Level, Pull, Tag, Value};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Image, WantedImage};
use crate::built_ins::{Completion, mapping, while_responsive};
use crate::container::Containers;

pub async fn tag(
    tag: &Tag,
    containers: &Containers,
    link: &JobLink,
) -> Result<Completion, Failure> {
    let engine = &containers.engine(tag.host.as_deref(), link).await?;
    let image = while_responsive(engine, link, source(tag, engine, containers, link)).await?;
    for name in &tag.to {
        link.unless_signalled(engine.tag(&image.id, name)).await?;
        containers.built_images.record(name, engine, &image.id);
        link.log(Level::Info, format!("{} is now {name} too", tag.image));
    }
    Ok(Completion { identity: String::new(), result: mapping([("id", Value::Text(image.id))]) })
}

/// Returns the image to tag. An image that this run has built takes precedence, unless the step
/// asks for a pull.
async fn source(
    tag: &Tag,
    engine: &Engine,
    containers: &Containers,
    link: &JobLink,
) -> Result<Image, Failure> {
    if tag.pull != Pull::Always
        && let Some(built) = containers.built_images.fetch(&tag.image, engine, link).await?
    {
        return Ok(built);
    }
    containers.built_images.forget(&tag.image, engine);
    let wanted = WantedImage { name: &tag.image, pin: tag.pin, pull: tag.pull, platform: None };
    engine.pinned_image(wanted, link).await
}

pub async fn save(
    commit: &ContainerCommit,
    containers: &Containers,
    link: &JobLink,
) -> Result<Completion, Failure> {
    let engine = &containers.engine(commit.host.as_deref(), link).await?;
    let name = &commit.image;
    link.log(Level::Info, format!("Saving {} as {name}", commit.container));
    let id = engine.container(&commit.container).await?.save(name, link).await?;
    link.unless_signalled(engine.tag(&id, name)).await?;
    containers.built_images.record(name, engine, &id);
    Ok(Completion {
        identity: id.clone(),
        result: mapping([("image", Value::Text(name.clone())), ("id", Value::Text(id))]),
    })
}
