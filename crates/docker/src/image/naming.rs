//! `sys_tag` and `sys_commit`.

use playbook_protocol::{ContainerCommit, Failure, Level, Pull, Tag, Value};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Image};
use crate::built_ins::{Done, mapping, watched};
use crate::container::Containers;

pub async fn tag(tag: &Tag, containers: &Containers, link: &JobLink) -> Done {
    let engine = &containers.engine(tag.host.as_deref(), link).await?;
    let image = watched(engine, link, source(tag, engine, containers, link)).await?;
    for name in &tag.to {
        link.unless_signalled(engine.tag(&image.id, name)).await?;
        containers.made.note(name, engine, &image.id);
        link.log(Level::Info, format!("{} is now {name} too", tag.image));
    }
    Ok((String::new(), mapping([("id", Value::Text(image.id))])))
}

/// What this run has made counts, unless a pull is asked for.
async fn source(
    tag: &Tag,
    engine: &Engine,
    containers: &Containers,
    link: &JobLink,
) -> Result<Image, Failure> {
    if tag.pull != Pull::Always
        && let Some(made) = containers.made.fetch(&tag.image, engine, link).await?
    {
        return Ok(made);
    }
    containers.made.forget(&tag.image, engine);
    engine.image(&tag.image, tag.pull, None, link).await
}

pub async fn save(saving: &ContainerCommit, containers: &Containers, link: &JobLink) -> Done {
    let (engine, name) = (&containers.engine(saving.host.as_deref(), link).await?, &saving.image);
    link.log(Level::Info, format!("Saving {} as {name}", saving.container));
    let id = engine.container(&saving.container).await?.save(name, link).await?;
    link.unless_signalled(engine.tag(&id, name)).await?;
    containers.made.note(name, engine, &id);
    Ok((id.clone(), mapping([("image", Value::Text(name.clone())), ("id", Value::Text(id))])))
}
