//! `sys_rmi`, which removes images by name, tag pattern or label.

use std::cmp::Reverse;

use indexmap::IndexSet;
use playbook_protocol::{Failure, Level, Removal, Value};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Untagged};
use crate::built_ins::{Completion, mapping, while_responsive};
use crate::container::Containers;

pub async fn run(
    removal: &Removal,
    containers: &Containers,
    link: &JobLink,
) -> Result<Completion, Failure> {
    let engine = &containers.engine(removal.host.as_deref(), link).await?;
    let mut removed = Vec::new();
    for name in names_to_remove(removal, engine).await? {
        match while_responsive(engine, link, engine.untag(&name)).await? {
            Untagged::InUse(why) => link.log(Level::Warn, format!("{name} stays: {why}")),
            Untagged::Absent => {}
            Untagged::Removed => {
                containers.built_images.forget(&name, engine);
                link.log(Level::Info, format!("Removed {name}"));
                removed.push(Value::Text(name));
            }
        }
    }
    let remaining = names_to_remove(removal, engine).await?.join(" ");
    Ok(Completion { identity: remaining, result: mapping([("removed", Value::List(removed))]) })
}

pub async fn identify(
    removal: &Removal,
    containers: &Containers,
    link: &JobLink,
) -> Result<String, Failure> {
    let engine = containers.engine(removal.host.as_deref(), link).await?;
    Ok(names_to_remove(removal, &engine).await?.join(" "))
}

/// Returns the names of the matching images, except the `keep` newest.
async fn names_to_remove(removal: &Removal, engine: &Engine) -> Result<Vec<String>, Failure> {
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
