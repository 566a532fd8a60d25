//! A deploy on one engine. The engine holds all of the state, in the containers' names:
//!
//! 1. Each new container is created as `NAME.playbook-new`. Service by service, the old containers
//!    are stopped and the new container is started.
//! 2. Once all new containers are ready, the first is renamed to `NAME.playbook-ready`. That single
//!    request commits the deploy.
//! 3. The old containers are removed, and the new containers are renamed to `NAME`, the first last.
//!
//! So a later deploy completes an interrupted deploy if it finds a `ready` container, and rolls
//! back if it finds only `new` containers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use playbook_protocol::{
    Container, Deploy, DeployMember, DeployState, Failure, Level, MountReview, Ready, Service,
};
use playbook_system::channel::JobLink;

use super::readiness::Readiness;
use super::versions::{
    NAME_LABEL, NEW_SUFFIX, READINESS_LABEL, READY_SUFFIX, SERVICE_LABEL, is_deployed, versions,
};
use crate::api::{ContainerHandle, FoundContainer, Resources};
use crate::built_ins::pin_image;
use crate::container::{
    Containers, DockerHost, Ownership, create_standalone, describe_log, lacks_host_network,
};

const HEALTH_TIMEOUT: Duration = Duration::from_mins(2);

/// A deploy on one engine. The caller must hold the lock of every service.
#[derive(Clone, Copy)]
pub struct Rollout<'a> {
    pub deploy: &'a Deploy,
    pub docker_host: &'a Arc<DockerHost>,
    pub containers: &'a Containers,
    pub link: &'a JobLink,
}

/// The replacement of one service's old containers by a new container.
pub(super) struct Change<'a> {
    pub member: &'a DeployMember,
    pub old: Vec<FoundContainer>,
    pub new: ContainerHandle,
    /// The final name of `new`.
    pub name: String,
    pub readiness: Readiness,
}

impl<'a> Rollout<'a> {
    /// Deploys the services, and returns the ids of their containers.
    pub async fn deploy(self) -> Result<Vec<String>, Failure> {
        self.review_replaced().await?;
        self.recover().await?;
        let mut changes = Vec::new();
        let mut ids = Vec::new();
        if let Err(failure) = self.prepare(&mut changes, &mut ids).await {
            for change in &changes {
                change.new.discard(true).await?;
            }
            return Err(failure);
        }
        for (index, change) in changes.iter().enumerate() {
            let switched = async {
                self.switch(change).await.and(expect_still_running(&changes[..index]).await)
            };
            let Err(mut failure) = switched.await else { continue };
            failure.message =
                format!("the new {} is not deployed: {}", change.member.name, failure.message);
            let stopped = changes[..=index]
                .iter()
                .flat_map(Change::old_containers)
                .filter(|(_, old)| old.is_running);
            let outcome = match self.roll_back(&changes, stopped.collect()).await {
                Ok(true) => "the previous one is running again".into(),
                Ok(false) => "there was no running one to go back to".into(),
                Err(rollback_failure) => {
                    format!("the previous one is not back either: {}", rollback_failure.message)
                }
            };
            failure.hints.insert(0, outcome);
            return Err(failure);
        }
        if let Some(first) = changes.first() {
            first.new.rename(&format!("{}{READY_SUFFIX}", first.name)).await?;
            complete(&changes).await?;
        }
        for Change { member, .. } in &changes {
            self.link.log(
                Level::Info,
                format!("Deployed {} on {}", member.name, self.docker_host.engine.address),
            );
        }
        for member in
            self.deploy.members.iter().filter(|member| member.state == DeployState::Absent)
        {
            self.remove(member).await?;
        }
        Ok(ids)
    }

    /// Has the policy review the images of the foreign containers to be replaced. A deploy may stop
    /// only what the policy would allow it to start.
    async fn review_replaced(self) -> Result<(), Failure> {
        for member in self.deploy.members.iter().filter(|member| member.replaces.is_some()) {
            let found = versions(member, &self.docker_host.engine).await?;
            let images: Vec<_> = found
                .into_iter()
                .filter(|found| !is_deployed(found))
                .map(|found| found.image)
                .collect();
            if !images.is_empty() {
                self.link
                    .unless_signalled(
                        self.link.review(MountReview { images, ..MountReview::default() }),
                    )
                    .await?;
            }
        }
        Ok(())
    }

    /// Fails or warns if the host could not reach the service. The port check alone would pass in a
    /// network that nothing else can reach.
    async fn expect_reachable(self, name: &str, service: &Service) -> Result<(), Failure> {
        if !lacks_host_network(&service.container, &self.docker_host.engine).await {
            return Ok(());
        }
        let why = format!(
            "the host could not reach {name}, since this engine is rootless or in a virtual machine"
        );
        if let Some(port) = service.ready.as_ref().and_then(|ready| ready.ports.first()) {
            return Err(Failure::step(why).hint(format!(
                "add `ports: ['{port}:{port}']`, or `network: host` if only containers need it"
            )));
        }
        self.link.log(Level::Warn, format!("Without `ports`, {why}"));
        Ok(())
    }

    /// Creates the new containers. Whatever can fail without downtime, such as a pull, happens
    /// here.
    async fn prepare(
        self,
        changes: &mut Vec<Change<'a>>,
        ids: &mut Vec<String>,
    ) -> Result<(), Failure> {
        // The ids of the containers so far, by the names that later services use for them.
        let mut peers = HashMap::new();
        for member in
            self.deploy.members.iter().filter(|member| member.state != DeployState::Absent)
        {
            let old = versions(member, &self.docker_host.engine).await?;
            let final_name = member
                .service
                .as_ref()
                .map(|service| service.container.name.as_ref().unwrap_or(&member.name));
            let best = old.iter().max_by_key(|old| {
                (is_deployed(old), Some(&old.name) == final_name, old.is_running)
            });
            let id = match (
                best.filter(|_| member.state == DeployState::Present),
                member.service.as_ref().zip(final_name),
            ) {
                (Some(kept), _) => {
                    if let Some(name) =
                        final_name.filter(|name| !is_deployed(kept) && **name != kept.name)
                    {
                        kept.container.rename(name).await?;
                    }
                    kept.container.id.clone()
                }
                (None, Some((service, name))) => {
                    self.expect_free(name, &old).await?;
                    self.expect_reachable(name, service).await?;
                    let (new, readiness) =
                        self.create(member, service.clone(), name, &peers).await?;
                    let id = new.id.clone();
                    changes.push(Change { member, old, new, name: name.clone(), readiness });
                    id
                }
                (None, None) => continue,
            };
            peers.insert(final_name.unwrap_or(&member.name).as_str(), id.clone());
            ids.push(id);
        }
        Ok(())
    }

    async fn expect_free(self, name: &str, old: &[FoundContainer]) -> Result<(), Failure> {
        if old.iter().all(|old| old.name != name)
            && self.docker_host.engine.container_named(name).await?.is_some()
        {
            let message = format!("a container called {name} is there, and is not this service's");
            return Err(Failure::step(message)
                .hint("remove it, name it under `replaces`, or choose another name"));
        }
        Ok(())
    }

    async fn create(
        self,
        member: &DeployMember,
        mut service: Service,
        name: &str,
        peers: &HashMap<&str, String>,
    ) -> Result<(ContainerHandle, Readiness), Failure> {
        let Self { docker_host, containers, link, .. } = self;
        let container = &mut service.container;
        let image = pin_image(container, &docker_host.engine, containers, link).await?;
        let by_health = || Ready {
            ports: Vec::new(),
            http: None,
            run: None,
            healthcheck: true,
            timeout: HEALTH_TIMEOUT,
        };
        let ready = service.ready.clone().or(image.has_health_check().then(by_health));
        let readiness = Readiness { ready, settle: member.settle, may_exit: member.may_exit };
        let linked = container.links.iter_mut().map(|(other, _)| other);
        for other in linked.chain(container.volumes_from.iter_mut().map(|(other, _)| other)) {
            if let Some(id) = peers.get(other.as_str()) {
                other.clone_from(id);
            }
        }
        container.name = Some(format!("{name}{NEW_SUFFIX}"));
        container.options.labels.extend([
            (SERVICE_LABEL.into(), member.name.clone()),
            (NAME_LABEL.into(), name.into()),
            (READINESS_LABEL.into(), readiness.to_label()),
        ]);
        let mut resources = Resources::new(&docker_host.engine)?;
        let created = Box::pin(create_standalone(
            docker_host,
            &service,
            Some(&member.deploy_options),
            &mut resources,
            &mut Ownership::default(),
            link,
        ))
        .await;
        resources.remove(link).await;
        Ok((created?.0, readiness))
    }

    async fn switch(
        self,
        Change { member, old, new, readiness, .. }: &Change<'_>,
    ) -> Result<(), Failure> {
        let check_signal = || self.link.unless_signalled(async { Ok(()) });
        check_signal().await?;
        for old in old.iter().filter(|old| old.is_running) {
            self.link.log(Level::Info, format!("Stopping the previous {}", member.name));
            old.container.stop_gracefully().await?;
        }
        check_signal().await?;
        self.link.log(Level::Info, format!("Starting the new {}", member.name));
        readiness.expect_free_ports(new, self.docker_host, &self.probe(), self.link).await?;
        new.start_detached().await?;
        readiness.wait(new, self.docker_host, &self.probe(), self.link).await
    }

    async fn remove(self, member: &DeployMember) -> Result<(), Failure> {
        let old = versions(member, &self.docker_host.engine).await?;
        for old in &old {
            old.container.stop_gracefully().await?;
            old.container.discard(false).await?;
        }
        let outcome = if old.is_empty() { "is not there" } else { "is removed" };
        self.link.log(Level::Info, format!("{} {outcome}", member.name));
        Ok(())
    }

    /// Returns the base settings of the container that checks ports.
    pub(super) fn probe(self) -> Container {
        let agent_binary =
            self.deploy.containers().find_map(|container| container.agent_binary.clone());
        Container { agent_binary, ..Container::default() }
    }
}

impl Change<'_> {
    pub(super) fn old_containers(&self) -> impl Iterator<Item = (&DeployMember, &FoundContainer)> {
        self.old.iter().map(|old| (self.member, old))
    }
}

/// Fails if a service that was started earlier has crashed, as may happen once a later service uses
/// it.
async fn expect_still_running(earlier: &[Change<'_>]) -> Result<(), Failure> {
    for Change { member, new, .. } in earlier {
        if let Some(reason) = new.crash_reason(member.may_exit).await? {
            return Err(Failure::step(format!("meanwhile, {} {reason}", member.name))
                .hint(describe_log(&new.log_tail().await, Some(&member.name))));
        }
    }
    Ok(())
}

/// Removes the old containers, and gives the new containers their final names.
pub(super) async fn complete(changes: &[Change<'_>]) -> Result<(), Failure> {
    for change in changes.iter().rev() {
        for old in &change.old {
            old.container.discard(false).await?;
        }
        change.new.rename(&change.name).await?;
    }
    Ok(())
}
