//! `sys_rmi`.

use std::cmp::Reverse;

use indexmap::IndexSet;
use playbook_protocol::{Failure, Level, Removal, Value};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Untagged};
use crate::built_ins::{Done, mapping, watched};
use crate::container::Containers;

pub async fn run(removal: &Removal, containers: &Containers, link: &JobLink) -> Done {
    let engine = &containers.engine(removal.host.as_deref(), link).await?;
    let mut removed = Vec::new();
    for name in doomed(removal, engine).await? {
        match watched(engine, link, engine.untag(&name)).await? {
            Untagged::InUse(why) => link.log(Level::Warn, format!("{name} stays: {why}")),
            Untagged::Absent => {}
            Untagged::Removed => {
                containers.made.forget(&name, engine);
                link.log(Level::Info, format!("Removed {name}"));
                removed.push(Value::Text(name));
            }
        }
    }
    let left = doomed(removal, engine).await?.join(" ");
    Ok((left, mapping([("removed", Value::List(removed))])))
}

pub async fn identify(
    removal: &Removal,
    containers: &Containers,
    link: &JobLink,
) -> Result<String, Failure> {
    let engine = containers.engine(removal.host.as_deref(), link).await?;
    Ok(doomed(removal, &engine).await?.join(" "))
}

async fn doomed(removal: &Removal, engine: &Engine) -> Result<Vec<String>, Failure> {
    let mut images = Vec::new();
    for name in &removal.images {
        if name.contains('*') {
            images.extend(engine.tagged(name).await?);
        } else {
            images.extend(engine.find(name, None).await?);
        }
    }
    if let Some(label) = &removal.label {
        images.extend(engine.nameless_with(label).await?);
    }
    images.sort_by_key(|image| Reverse(image.created()));
    let mut kept: IndexSet<_> = images.iter().map(|image| &image.id).collect();
    kept.truncate(removal.keep);
    Ok(images
        .iter()
        .filter(|image| !kept.contains(&image.id))
        .map(|image| image.name.clone())
        .collect())
}
