//! `sys_deploy`, which locks its services on each engine and rolls them out there.

pub mod lock;
pub mod one_off;
pub mod readiness;
mod rollback;
pub mod rollout;
mod versions;

use std::collections::BTreeSet;
use std::sync::Arc;

use playbook_protocol::{Deploy, Failure, Pull, Value};
use playbook_system::channel::JobLink;

use self::lock::DeployLock;
use self::rollout::Rollout;
use self::versions::versions;
use crate::built_ins::{Completion, mapping};
use crate::container::{Containers, DockerHost};

/// Deploys to one engine after another, so that the other engines keep serving.
pub async fn run(
    deploy: &Deploy,
    containers: &Containers,
    link: &JobLink,
) -> Result<Completion, Failure> {
    let mut docker_hosts = Vec::new();
    for host in &deploy.hosts {
        docker_hosts.push(containers.docker_host(host.as_deref(), link).await?);
    }
    let mut ids = Vec::new();
    let mut finished = Vec::new();
    for docker_host in &docker_hosts {
        let address = &*docker_host.engine.address;
        ids.extend(deploy_locked(deploy, docker_host, containers, link).await.map_err(
            |mut failure| {
                if docker_hosts.len() > 1 {
                    failure.message = format!("on {address}, {}", failure.message);
                }
                if !finished.is_empty() {
                    failure.hints.push(format!("it is done already on {}", finished.join(", ")));
                }
                failure
            },
        )?);
        finished.push(address);
    }
    let identity = identify(deploy, containers, link).await.unwrap_or_default();
    let ids = Value::List(ids.into_iter().map(Value::Text).collect());
    Ok(Completion { identity, result: mapping([("containers", ids)]) })
}

async fn deploy_locked(
    deploy: &Deploy,
    docker_host: &Arc<DockerHost>,
    containers: &Containers,
    link: &JobLink,
) -> Result<Vec<String>, Failure> {
    let mut locks = Vec::new();
    // Every deploy takes its locks in the same order, so that no two deploys wait for each other.
    let names: BTreeSet<_> = deploy.members.iter().map(|member| &member.name).collect();
    let deployed = async {
        for name in names {
            locks.push(DeployLock::take(&docker_host.engine, name, link).await?);
        }
        Box::pin(Rollout { deploy, docker_host, containers, link }.deploy()).await
    };
    let deployed = deployed.await;
    for lock in locks {
        lock.release(link).await;
    }
    deployed
}

/// Describes the services' current containers and images, for reuse.
pub async fn identify(
    deploy: &Deploy,
    containers: &Containers,
    link: &JobLink,
) -> Result<String, Failure> {
    let mut identity = String::new();
    for host in &deploy.hosts {
        let engine = containers.engine(host.as_deref(), link).await?;
        for member in &deploy.members {
            for found in versions(member, &engine).await? {
                identity.extend([found.container.id, found.is_running.to_string()]);
            }
        }
        for container in deploy.containers() {
            let reference = container.reference();
            identity += &match containers.built_images.id_of(&container.image) {
                Some(id) => id,
                None if container.pull == Pull::Always && reference == container.image => {
                    link.run().id().into()
                }
                None => {
                    engine.find(&reference, None).await?.map(|image| image.id).unwrap_or_default()
                }
            };
        }
    }
    Ok(identity)
}
