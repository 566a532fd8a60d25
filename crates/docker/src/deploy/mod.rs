//! `sys_deploy`: its hosts, and its turn on each.

pub mod lock;
pub mod one_off;
pub mod readiness;
pub mod rollout;
use std::collections::BTreeSet;
use std::sync::Arc;

use playbook_protocol::{Deploy, Failure, Pull, Value};
use playbook_system::channel::JobLink;

use self::lock::DeployLock;
use self::rollout::{Rollout, versions};
use crate::built_ins::{Done, mapping};
use crate::container::{Containers, DockerHost};

/// One host after the other, so that the rest still serve.
pub async fn run(deploy: &Deploy, containers: &Containers, link: &JobLink) -> Done {
    let mut machines = Vec::new();
    for host in &deploy.hosts {
        machines.push(containers.machine(host.as_deref(), link).await?);
    }
    let (mut ids, mut done) = (Vec::new(), Vec::new());
    for machine in &machines {
        let address = &*machine.engine.address;
        ids.extend(in_turn(deploy, machine, containers, link).await.map_err(|mut failure| {
            if machines.len() > 1 {
                failure.message = format!("on {address}, {}", failure.message);
            }
            if !done.is_empty() {
                failure.hints.push(format!("it is done already on {}", done.join(", ")));
            }
            failure
        })?);
        done.push(address);
    }
    let identity = identify(deploy, containers, link).await.unwrap_or_default();
    let ids = Value::List(ids.into_iter().map(Value::Text).collect());
    Ok((identity, mapping([("containers", ids)])))
}

async fn in_turn(
    deploy: &Deploy,
    machine: &Arc<DockerHost>,
    containers: &Containers,
    link: &JobLink,
) -> Result<Vec<String>, Failure> {
    let mut turns = Vec::new();
    // In one order for all, so that no two deploys wait for each other.
    let names: BTreeSet<_> = deploy.members.iter().map(|member| &member.name).collect();
    let deployed = async {
        for name in names {
            turns.push(DeployLock::take(&machine.engine, name, link).await?);
        }
        Box::pin(Rollout { deploy, machine, containers, link }.deploy()).await
    };
    let deployed = deployed.await;
    for turn in turns {
        turn.end(link).await;
    }
    deployed
}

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
            identity += &match containers.made.id_of(&container.image) {
                Some(id) => id,
                None if container.pull == Pull::Always => link.run().id().into(),
                None => engine
                    .find(&container.image, None)
                    .await?
                    .map(|image| image.id)
                    .unwrap_or_default(),
            };
        }
    }
    Ok(identity)
}
