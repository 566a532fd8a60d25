//! The built-in actions that work on an engine's images and containers.

use playbook_net::credentials;
use playbook_protocol::{Container, Delivery, Failure, JobEvent, Outcome, Pull, Value};
use playbook_system::channel::JobLink;

use crate::api::{Engine, Image, WantedImage};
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
            // The task can be reused as long as the saved image exists.
            Delivery::Save(work) => {
                let found = containers
                    .engine(work.host.as_deref(), link)
                    .await?
                    .find(&work.image, None)
                    .await?;
                Ok(found.map(|image| image.id).unwrap_or_default())
            }
            // Nothing shows whether the effect of these actions persists, so they are never reused.
            Delivery::Tag(_) | Delivery::Run(_) | Delivery::Login(_) => Ok(link.run().id().into()),
        }
    };
    link.emit(JobEvent::Images(link.unless_signalled(Box::pin(identify)).await?));
    Ok(Value::Null)
}

/// Runs a built-in action, and emits the identity of what it leaves on the engine.
pub async fn run(delivery: &Delivery, containers: &Containers, link: &JobLink) -> Outcome {
    link.emit(JobEvent::Started);
    if matches!(delivery, Delivery::Deploy(_) | Delivery::Run(_)) {
        for host in delivery.hosts() {
            // An engine that cannot be reached is reported by the work itself.
            if let Ok(engine) = containers.engine(host, link).await {
                containers.sweep(&engine, link).await;
            }
        }
    }
    let Completion { identity, result } = match delivery {
        Delivery::Build(work) => Box::pin(build::run(work, containers, link)).await?,
        Delivery::Push(work) => Box::pin(push::run(work, containers, link)).await?,
        Delivery::Remove(work) => Box::pin(remove::run(work, containers, link)).await?,
        Delivery::Deploy(work) => Box::pin(deploy::run(work, containers, link)).await?,
        Delivery::Tag(work) => Box::pin(naming::tag(work, containers, link)).await?,
        Delivery::Save(work) => Box::pin(naming::save(work, containers, link)).await?,
        Delivery::Run(work) => Box::pin(one_off::run(work, containers, link)).await?,
        Delivery::Login(login) => {
            credentials::remember(login, link.run());
            Completion { identity: String::new(), result: Value::Null }
        }
    };
    link.emit(JobEvent::Images(identity));
    Ok(result)
}

/// What a built-in action returns when it succeeds.
pub struct Completion {
    /// What `identify` would report after the action.
    pub identity: String,
    pub result: Value,
}

pub fn mapping<'a>(entries: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(key, value)| (Value::Text(key.into()), value)).collect())
}

/// Makes the image of `container` available, and pins the container to that image. An image that
/// this run has built takes precedence.
pub async fn pin_image(
    container: &mut Container,
    engine: &Engine,
    containers: &Containers,
    link: &JobLink,
) -> Result<Image, Failure> {
    let wanted = WantedImage::of(container);
    let image = match link
        .unless_signalled(containers.built_images.fetch(wanted.name, engine, link))
        .await?
    {
        Some(built) => built,
        None => link.unless_signalled(engine.pinned_image(wanted, link)).await?,
    };
    container.image = container.reference();
    container.pin = None;
    // The name stays if it refers to the same image, since a name is readable in `docker ps`.
    if engine.find(&container.image, None).await?.is_none_or(|named| named.id != image.id) {
        container.image.clone_from(&image.id);
    }
    container.pull = Pull::Never;
    Ok(image)
}

/// Runs `work` until a signal arrives or the engine hangs. `work` must be safe to drop halfway.
pub fn while_responsive<T>(
    engine: &Engine,
    link: &JobLink,
    work: impl Future<Output = Result<T, Failure>>,
) -> impl Future<Output = Result<T, Failure>> {
    Box::pin(async {
        tokio::select! {
            done = link.unless_signalled(work) => done,
            failure = engine.wait_until_unresponsive() => Err(failure),
        }
    })
}
