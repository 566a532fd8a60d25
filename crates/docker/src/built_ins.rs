//! The built-in actions that work on an engine's images and containers.

use playbook_net::credentials;
use playbook_protocol::{Container, Delivery, Failure, JobEvent, Outcome, Pull, Value};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Image};
use crate::container::Containers;
use crate::deploy::{self, one_off};
use crate::image::{build, naming, push, remove};

/// Changes nothing, and reports the images that a success of `delivery` would report now.
pub async fn identify(delivery: &Delivery, containers: &Containers, link: &JobLink) -> Outcome {
    let identify = async {
        match delivery {
            Delivery::Build(work) => build::identify(work, containers, link).await,
            Delivery::Push(work) => push::identify(work, containers, link).await,
            Delivery::Remove(work) => remove::identify(work, containers, link).await,
            Delivery::Deploy(work) => deploy::identify(work, containers, link).await,
            // An image that was saved stands for the work, as long as it is there.
            Delivery::Save(work) => {
                let found = containers
                    .engine(work.host.as_deref(), link)
                    .await?
                    .find(&work.image, None)
                    .await?;
                Ok(found.map(|image| image.id).unwrap_or_default())
            }
            // Nothing tells whether the work of these still stands, so they are never skipped.
            Delivery::Tag(_) | Delivery::Run(_) | Delivery::Login(_) => Ok(link.run().id().into()),
        }
    };
    link.emit(JobEvent::Images(link.unless_signalled(Box::pin(identify)).await?));
    Ok(Value::Null)
}

pub async fn run(delivery: &Delivery, containers: &Containers, link: &JobLink) -> Outcome {
    link.emit(JobEvent::Started);
    let starts_containers = matches!(delivery, Delivery::Deploy(_) | Delivery::Run(_));
    for host in delivery.hosts().into_iter().filter(|_| starts_containers) {
        // An engine that cannot be reached is reported by the work itself.
        if let Ok(engine) = containers.engine(host, link).await {
            containers.sweep(&engine, link).await;
        }
    }
    let (images, result) = match delivery {
        Delivery::Build(work) => Box::pin(build::run(work, containers, link)).await?,
        Delivery::Push(work) => Box::pin(push::run(work, containers, link)).await?,
        Delivery::Remove(work) => Box::pin(remove::run(work, containers, link)).await?,
        Delivery::Deploy(work) => Box::pin(deploy::run(work, containers, link)).await?,
        Delivery::Tag(work) => Box::pin(naming::tag(work, containers, link)).await?,
        Delivery::Save(work) => Box::pin(naming::save(work, containers, link)).await?,
        Delivery::Run(work) => Box::pin(one_off::run(work, containers, link)).await?,
        Delivery::Login(login) => {
            credentials::remember(login, link.run());
            (String::new(), Value::Null)
        }
    };
    link.emit(JobEvent::Images(images));
    Ok(result)
}

/// What `identify` would say afterwards, and the step's result.
pub type Done = Result<(String, Value), Failure>;

pub fn mapping<'a>(entries: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(key, value)| (Value::Text(key.into()), value)).collect())
}

/// Has the image of `container` at hand, and ties the container to it. One that this run has made comes first.
pub async fn settle_image(
    container: &mut Container,
    engine: &Engine,
    containers: &Containers,
    link: &JobLink,
) -> Result<Image, Failure> {
    let Container { image: name, pull, platform, .. } = &*container;
    let image = match link.unless_signalled(containers.made.fetch(name, engine, link)).await? {
        Some(made) => made,
        None => link.unless_signalled(engine.image(name, *pull, platform.as_deref(), link)).await?,
    };
    // By its name where that is the same, which people can read in `docker ps`.
    if engine.find(name, None).await?.is_none_or(|named| named.id != image.id) {
        container.image.clone_from(&image.id);
    }
    container.pull = Pull::Never;
    Ok(image)
}

/// For work that is safe to drop halfway, and that would wait for ever on an engine that hangs.
pub fn watched<T>(
    engine: &Engine,
    link: &JobLink,
    work: impl Future<Output = Result<T, Failure>>,
) -> impl Future<Output = Result<T, Failure>> {
    Box::pin(async {
        tokio::select! {
            done = link.unless_signalled(work) => done,
            failure = engine.silence() => Err(failure),
        }
    })
}
