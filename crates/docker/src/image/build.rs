//! `sys_build`, which builds or imports an image.

use playbook_protocol::{Build, Digest, Failure, Level, Pull, Value};
use playbook_system::channel::JobLink;

use super::inputs::{BuildInputs, gather};
use super::{bases, extract};
use crate::api::{Engine, Image};
use crate::built_ins::{Completion, mapping, while_responsive};
use crate::container::Containers;

pub async fn run(
    build: &Build,
    containers: &Containers,
    link: &JobLink,
) -> Result<Completion, Failure> {
    let engine = &containers.engine(build.host.as_deref(), link).await?;
    let inputs = link.unless_signalled(gather(build, link)).await?;
    let stamp = stamp(build, &inputs);
    let BuildInputs { payload, bases, used, archive, extract } = inputs;
    let build = &Box::pin(bases::provide(build, &used, &payload.dockerfile, engine, link)).await?;
    let id = match archive {
        Some(archive) => {
            while_responsive(engine, link, engine.import(&archive, build.platform.as_deref()))
                .await?
        }
        None => while_responsive(engine, link, engine.build(build, payload, link)).await?,
    };
    let mut image = engine.require_image(&id).await?;
    if build.squash {
        link.log(Level::Info, "Squashing");
        image = engine.require_image(&engine.squash(&image, link).await?).await?;
    }
    if !extract.is_empty() {
        extract::extract(engine, &image, &extract, link).await?;
    }
    if let Some(name) = &build.image {
        link.unless_signalled(engine.tag(&image.id, name)).await?;
        containers.built_images.record(name, engine, &image.id);
    }
    link.log(
        Level::Info,
        format!("Built {} ({:.19})", build.image.as_deref().unwrap_or("an image"), image.id),
    );
    let name = build.image.clone().unwrap_or(image.id.clone());
    let identity = identity(engine, stamp, &bases, build.image.is_some().then_some(&image)).await;
    Ok(Completion {
        identity,
        result: mapping([("image", Value::Text(name)), ("id", Value::Text(image.id))]),
    })
}

pub async fn identify(
    build: &Build,
    containers: &Containers,
    link: &JobLink,
) -> Result<String, Failure> {
    let engine = &containers.engine(build.host.as_deref(), link).await?;
    let inputs = gather(build, link).await?;
    // If the image has no name, or its bases may have moved, only a build shows whether it is
    // current.
    let Some(name) = build.image.as_ref().filter(|_| build.pull != Pull::Always) else {
        return Ok(String::new());
    };
    if inputs.extract.iter().any(|(_, path)| !path.exists()) {
        return Ok(String::new());
    }
    let image = engine.find(name, None).await?;
    if let Some(image) = &image {
        containers.built_images.record(name, engine, &image.id);
    }
    Ok(identity(engine, stamp(build, &inputs), &inputs.bases, image.as_ref()).await)
}

/// Returns a digest of the build's files, as they are before the build. The `Debug` text of `files`
/// is part of a stored format.
fn stamp(build: &Build, BuildInputs { payload, archive, .. }: &BuildInputs) -> String {
    let archive = archive
        .as_ref()
        .and_then(|path| path.metadata().ok())
        .map(|file| (file.len(), file.modified().ok()));
    let files = (!build.has_sources).then(|| (payload.context.stamp(), archive));
    Digest::of(format!("{files:?}{}", payload.dockerfile.text).as_bytes()).to_string()
}

async fn identity(
    engine: &Engine,
    mut stamp: String,
    bases: &[String],
    built: Option<&Image>,
) -> String {
    for base in bases {
        // A base may be missing from the engine's images, since BuildKit stores its pulls
        // separately.
        stamp.extend(engine.find(base, None).await.ok().flatten().map(|image| image.id));
    }
    stamp + built.map_or("", |image| &image.id)
}
