//! `sys_run`, which runs a container's own program until it exits.

use futures_util::StreamExt;
use playbook_protocol::{Cause, Failure, JobEvent, OneOff, Value};
use playbook_system::channel::JobLink;

use crate::api::{ContainerHandle, Resources};
use crate::built_ins::{Completion, pin_image, while_responsive};
use crate::container::{Containers, Ownership, create_standalone};

pub async fn run(
    one_off: &OneOff,
    containers: &Containers,
    link: &JobLink,
) -> Result<Completion, Failure> {
    let docker_host = containers.docker_host(one_off.host.as_deref(), link).await?;
    let mut service = one_off.service.clone();
    pin_image(&mut service.container, &docker_host.engine, containers, link).await?;
    let mut resources = Resources::new(&docker_host.engine)?;
    let mut ownership = Ownership::default();
    let exit_code = async {
        let (container, mut container_resources) = Box::pin(create_standalone(
            &docker_host,
            &service,
            None,
            &mut resources,
            &mut ownership,
            link,
        ))
        .await?;
        let exit_code = while_responsive(&docker_host.engine, link, follow(&container, link)).await;
        if link.signal().is_some() {
            let _ = link.until_killed().unless_signalled(container.stop_gracefully()).await;
        }
        container_resources.uploads.download_changes(link).await.and(exit_code)
    };
    let exit_code = exit_code.await;
    resources.remove(link).await;
    ownership.restore(&docker_host, link).await;
    match exit_code? {
        0 => Ok(Completion { identity: String::new(), result: Value::Null }),
        code => {
            let failure = Failure::step(format!("the container ended with exit code {code}"));
            Err(failure.cause(Cause::Exit(code.try_into().unwrap_or(u8::MAX))))
        }
    }
}

/// Starts the container, forwards its output, and returns its exit code.
async fn follow(container: &ContainerHandle, link: &JobLink) -> Result<i64, Failure> {
    let mut pipes = container.start(false).await?;
    while let Some((stream, bytes)) = pipes.output.next().await.transpose()? {
        link.emit(JobEvent::Output(stream, bytes));
        link.room().await;
    }
    container.exit_code().await
}
