//! `sys_build`, `sys_push` and `sys_deploy`.

mod build;
mod deploy;
mod extract;
mod index;
mod inputs;
mod push;
mod readiness;
mod turn;

use playbook_wire::{Delivery, Event, Failure, Outcome, Returned, Value};

use crate::channel::Link;
use crate::docker::Engine;
use crate::route::Containers;

/// With `only_identify`, it changes nothing, and tells what a success would tell of its images now.
pub async fn run(
    delivery: &Delivery,
    only_identify: bool,
    containers: &Containers,
    link: &Link,
) -> Outcome {
    if only_identify {
        let identify = async {
            match delivery {
                Delivery::Build(work) => build::identify(work, containers, link).await,
                Delivery::Push(work) => push::identify(work, containers, link).await,
                Delivery::Deploy(work) => deploy::identify(work, containers, link).await,
            }
        };
        link.emit(Event::Images(link.unless_signalled(Box::pin(identify)).await?));
        return Ok(Returned::NOTHING);
    }
    link.emit(Event::Started);
    let (images, result) = match delivery {
        Delivery::Build(work) => Box::pin(build::run(work, containers, link)).await?,
        Delivery::Push(work) => Box::pin(push::run(work, containers, link)).await?,
        Delivery::Deploy(work) => Box::pin(deploy::run(work, containers, link)).await?,
    };
    link.emit(Event::Images(images));
    Ok(Returned::Data(result))
}

/// What `identify` would say afterwards, and the step's result.
type Done = Result<(String, Value), Failure>;

fn mapping<'a>(entries: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(key, value)| (Value::Text(key.into()), value)).collect())
}

/// For work that is safe to drop halfway, and that would wait for ever on an engine that hangs.
fn watched<T>(
    engine: &Engine,
    link: &Link,
    work: impl Future<Output = Result<T, Failure>>,
) -> impl Future<Output = Result<T, Failure>> {
    Box::pin(async {
        tokio::select! {
            done = link.unless_signalled(work) => done,
            failure = engine.silence() => Err(failure),
        }
    })
}
