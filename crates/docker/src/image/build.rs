//! `sys_build`.

use playbook_protocol::{Build, Digest, Failure, Level, Pull, Value};
use playbook_system::channel::JobLink;

use super::extract;
use super::inputs::{Inputs, gather};
use crate::api::{Engine, Image};
use crate::built_ins::{Done, mapping, watched};
use crate::container::Containers;

pub async fn run(build: &Build, containers: &Containers, link: &JobLink) -> Done {
    let engine = &containers.engine(build.host.as_deref(), link).await?;
    let inputs = link.unless_signalled(gather(build, link)).await?;
    let stamp = stamp(build, &inputs);
    let Inputs { ingredients, bases, archive, extract } = inputs;
    for base in bases
        .iter()
        .filter(|base| build.pull == Pull::Never && *base != "scratch" && !base.contains('$'))
    {
        engine.image(base, Pull::Never, None, link).await?;
    }
    let id = match archive {
        Some(archive) => {
            watched(engine, link, engine.import(&archive, build.platform.as_deref())).await?
        }
        None => watched(engine, link, engine.build(build, ingredients, link)).await?,
    };
    let mut image = engine.present(&id).await?;
    if build.squash {
        link.log(Level::Info, "Squashing");
        image = engine.present(&engine.squash(&image, link).await?).await?;
    }
    if !extract.is_empty() {
        extract::extract(engine, &image, &extract, link).await?;
    }
    if let Some(name) = &build.image {
        link.unless_signalled(engine.tag(&image.id, name)).await?;
        containers.made.note(name, engine, &image.id);
    }
    link.log(
        Level::Info,
        format!("Built {} ({:.19})", build.image.as_deref().unwrap_or("an image"), image.id),
    );
    let name = build.image.clone().unwrap_or(image.id.clone());
    let images = identity(engine, stamp, &bases, build.image.is_some().then_some(&image)).await;
    Ok((images, mapping([("image", Value::Text(name)), ("id", Value::Text(image.id))])))
}

pub async fn identify(
    build: &Build,
    containers: &Containers,
    link: &JobLink,
) -> Result<String, Failure> {
    let engine = &containers.engine(build.host.as_deref(), link).await?;
    let inputs = gather(build, link).await?;
    // With no name, or with bases that may have moved, only a build can tell.
    let Some(name) = build.image.as_ref().filter(|_| build.pull != Pull::Always) else {
        return Ok(String::new());
    };
    if inputs.extract.iter().any(|(_, path)| !path.exists()) {
        return Ok(String::new());
    }
    let image = engine.find(name, None).await?;
    if let Some(image) = &image {
        containers.made.note(name, engine, &image.id);
    }
    Ok(identity(engine, stamp(build, &inputs), &inputs.bases, image.as_ref()).await)
}

/// Of its files, as they are before the build.
fn stamp(build: &Build, Inputs { ingredients, archive, .. }: &Inputs) -> String {
    let archive = archive
        .as_ref()
        .and_then(|path| path.metadata().ok())
        .map(|file| (file.len(), file.modified().ok()));
    let files = (!build.has_sources).then(|| (ingredients.context.stamp(), archive));
    Digest::of(format!("{files:?}{}", ingredients.dockerfile.text).as_bytes()).to_string()
}

async fn identity(
    engine: &Engine,
    mut stamp: String,
    bases: &[String],
    own: Option<&Image>,
) -> String {
    for base in bases {
        // BuildKit keeps what it pulls to itself.
        stamp.extend(engine.find(base, None).await.ok().flatten().map(|image| image.id));
    }
    stamp + own.map_or("", |image| &image.id)
}
