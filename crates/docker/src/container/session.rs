//! A step's container with its agent, services and network, from their making to their removal.

use std::fs::File;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use playbook_agent::backends::peer::{Distance, Peer};
use playbook_protocol::{
    AgentRequest, Commit, Container, Failure, Job, JobEvent, Level, Outcome, Query, Value,
};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::gpu::{Gpu, GpuReservation, Visibility};

use super::built_images::BuiltImages;
use super::caches::Caches;
use super::create::{ContainerBuilder, ContainerResources};
use super::engine_socket;
use super::host::DockerHost;
use super::job_adapter::JobAdapter;
use super::key_agent::KeyAgent;
use super::network::Networking;
use super::ownership::Ownership;
use super::precreated::Succession;
use super::services::Services;
use super::uploads::Uploads;
use crate::api::{Created, Resources, unnamed_file};

pub struct Session {
    machine: Arc<DockerHost>,
    resources: Resources,
    ownership: Ownership,
    parts: Parts,
    /// Where our mounts really are, which differs if the image has a link on the way.
    mount_points: OnceLock<Vec<PathBuf>>,
}

struct Parts {
    container: Created,
    peer: Peer,
    fitting: JobAdapter,
    services: Services,
    uploads: tokio::sync::Mutex<Uploads>,
    caches: Caches,
    _key_agents: Vec<KeyAgent>,
    /// What they may have started through the engine's socket.
    offspring: Vec<String>,
    cards: Vec<Gpu>,
    /// It passes to the first job. A later one waits for the same cards, so that an idle container
    /// keeps no one waiting.
    lease: Mutex<Option<GpuReservation>>,
}

impl Session {
    /// Only waits are cut short by a signal, so that whatever gets created is also removed.
    pub async fn open(
        machine: &Arc<DockerHost>,
        container: &Container,
        succession: Option<Succession<'_>>,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let mut resources = Resources::new(&machine.engine)?;
        let mut ownership = Ownership::default();
        match Box::pin(Parts::build(
            machine,
            container,
            succession,
            &mut resources,
            &mut ownership,
            link,
        ))
        .await
        {
            Ok(parts) => Ok(Self {
                machine: Arc::clone(machine),
                resources,
                ownership,
                parts,
                mount_points: OnceLock::new(),
            }),
            Err(failure) => {
                resources.remove(link).await;
                Box::pin(ownership.restore(machine, link)).await;
                Err(failure)
            }
        }
    }

    pub async fn run(&self, mut job: Job, link: &JobLink) -> Outcome {
        let Parts { container, peer, fitting, services, uploads, cards, lease, .. } = &self.parts;
        let first = lease.lock().unwrap_or_else(PoisonError::into_inner).take();
        let _lease = if let Some(lease) = first {
            lease
        } else {
            link.unless_signalled(async { uploads.lock().await.send(link).await }).await?;
            link.unless_signalled(GpuReservation::take(cards, cards.len(), link)).await?
        };
        if job.keep.commit.is_some() {
            let question =
                Box::new(Job::query(Query::ResolvePaths { paths: fitting.traces.paths.clone() }));
            if let Some(Ok(Value::List(paths))) =
                peer.ask(|id| AgentRequest::Start(id, question), link).await
            {
                let path =
                    |path| if let Value::Text(path) = path { Some(path.into()) } else { None };
                let _ = self.mount_points.set(paths.into_iter().filter_map(path).collect());
            }
        }
        fitting.fit(&mut job, link.run())?;
        link.emit(JobEvent::Images(fitting.images.clone()));
        job.environment.leased = !cards.is_empty();

        let answer = tokio::select! {
            answer = peer.ask(|id| AgentRequest::Start(id, Box::new(job)), link) => answer,
            failure = self.machine.engine.silence() => return Err(failure),
        };
        let outcome = match answer {
            Some(outcome) => outcome,
            None if link.signal().is_some() => Err(Failure::step("it was stopped")),
            None => return Err(lost(container, "before the step ended", &peer.last_words()).await),
        };
        // Also after a failure, which may have left a checkpoint or a log.
        let fetched = uploads.lock().await.fetch(link).await;
        let outcome = outcome.map_err(|failure| {
            if link.signal().is_none() { fitting.links.explain(failure) } else { failure }
        });
        services.account_for(outcome.and_then(|returned| fetched.map(|()| returned)), link).await
    }

    /// Has the agent note the container's files, so that `take_changes` can tell what the step does.
    pub async fn list_files(&self, container: &Container, link: &JobLink) {
        let question =
            Box::new(Job::query(Query::ListRoot { skips_closed: !container.can_gain_rights() }));
        self.parts.peer.ask(|id| AgentRequest::Start(id, question), link).await;
    }

    /// The layer of all that has changed since `list_files`. `None` if the agent cannot be sure of that.
    /// Call this after the last job.
    pub async fn take_changes(&self, link: &JobLink) -> Option<File> {
        let peer = &self.parts.peer;
        link.emit(JobEvent::Ended);
        // Any other process might still write.
        let is_alone = peer.ask(|id| AgentRequest::Finish(id, link.signal()), link).await;
        matches!(is_alone, Some(Ok(Value::Bool(true)))).then_some(())?;
        let taken = link
            .unless_signalled(Box::pin(
                peer.save_output(Job::query(Query::SendChanges), unnamed_file().ok()?),
            ))
            .await;
        taken
            .inspect_err(|failure| {
                link.log(
                    Level::Debug,
                    format!("The engine must tell the changes: {}", failure.message),
                );
            })
            .ok()
    }

    /// Saves what a success leaves: its caches, and its container as an image. `changes` are those of `take_changes`.
    pub async fn keep(
        &self,
        commit: Option<&Commit>,
        changes: Option<File>,
        made: &BuiltImages,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let Parts { container, fitting, caches, .. } = &self.parts;
        link.emit(JobEvent::Ended);
        // A step that was stopped may say that all is well, and have done half of its work.
        link.unless_signalled(async { Ok(()) }).await?;
        caches.save(link).await;
        let Some(commit) = commit else { return Ok(()) };
        link.log(Level::Info, format!("Saving the container as {}", commit.image));
        let mut ours = fitting.traces.clone();
        ours.paths.extend(self.mount_points.get().into_iter().flatten().cloned());
        let id = match changes {
            Some(changes) => {
                self.machine.engine.add_layer(&fitting.image, changes, commit, ours).await?
            }
            None => container.commit(&fitting.image, commit, ours, link).await?,
        };
        link.unless_signalled(self.machine.engine.tag(&id, &commit.image)).await?;
        made.note(&commit.image, &self.machine.engine, &id);
        link.emit(JobEvent::Images(fitting.images.clone() + &id));
        Ok(())
    }

    pub fn has_caches(&self) -> bool {
        !self.parts.caches.is_empty()
    }

    /// Lets the agent end, and with it all in the container. Returns whether no more can happen
    /// there. With `may_linger`, an idle agent is left for `close` to end.
    pub async fn wind_down(&self, may_linger: bool, link: &JobLink) -> bool {
        let peer = &self.parts.peer;
        // Python may still print as it exits, so a step's end waits for this.
        let finished = async {
            match peer.ask(|id| AgentRequest::Finish(id, link.signal()), link).await {
                // The engine takes long to see an end, which then need not be awaited.
                Some(Ok(Value::Bool(true))) if may_linger => true,
                Some(_) => peer.hang_up().await,
                None => false,
            }
        };
        tokio::select! {
            finished = finished => finished,
            _ = self.machine.engine.silence() => false,
        }
    }

    /// Gives the caller what other users have made. Call this once nothing runs in the containers.
    pub async fn hand_back(&mut self, link: &JobLink) {
        Box::pin(std::mem::take(&mut self.ownership).restore(&self.machine, link)).await;
    }

    pub async fn close(self, link: &JobLink) {
        self.parts.services.stop().await;
        for name in &self.parts.offspring {
            if let Err(failure) = engine_socket::remove(name, &self.machine.engine).await {
                link.log(Level::Warn, format!("{name} stays: {}", failure.message));
            }
        }
        self.resources.remove(link).await;
        Box::pin(self.ownership.restore(&self.machine, link)).await;
    }
}

impl Parts {
    async fn build(
        machine: &DockerHost,
        container: &Container,
        succession: Option<Succession<'_>>,
        resources: &mut Resources,
        ownership: &mut Ownership,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let lease = link.unless_signalled(lend(machine, container, link)).await?;
        let networking = Networking::new(container, resources).await?;
        let mut drafter =
            ContainerBuilder::new(machine, resources, ownership, &networking, &lease.cards, link);
        drafter.principal = Some(container);
        let mut services = Services::default();
        for service in &container.services {
            services.add(service, drafter.service(service).await?, networking.address(service));
        }
        let (created, fitting) = Box::pin(drafter.step(container, succession)).await?;
        let ContainerResources {
            uploads,
            caches,
            temporary_files: _until_started,
            key_agents,
            offspring,
        } = drafter.finish();

        let mut connection = Connection::new(created.start(true).await?);
        if !link.unless_signalled(connection.greeted(link)).await? {
            let failure =
                lost(&created, "before playbook could start in it", &connection.stray_text()).await;
            return Err(if container.keep_entrypoint {
                failure.hint(
                    "the image's entrypoint must run its arguments, \
                    as `exec \"$@\"` does; else remove `entrypoint: image`",
                )
            } else {
                failure
            });
        }
        for line in connection.take_stray_text().lines() {
            link.log(Level::Info, format!("{}: {line}", container.image));
        }
        if !container.ports.is_empty() {
            link.log(Level::Info, format!("Publishing {}", created.published().await.join(", ")));
        }
        let peer = Peer::new(connection, Distance::Container, link.run());
        services.start(&peer, link).await?;
        Ok(Self {
            container: created,
            peer,
            fitting,
            services,
            uploads: uploads.into(),
            caches,
            _key_agents: key_agents,
            offspring,
            cards: lease.cards.clone(),
            lease: Mutex::new(Some(lease)),
        })
    }
}

/// For the step and its services at once, or they might wait for each other.
async fn lend(
    machine: &DockerHost,
    container: &Container,
    link: &JobLink,
) -> Result<GpuReservation, Failure> {
    let wanted = container.with_services().map(|container| container.gpu_count() as usize).sum();
    if wanted == 0 {
        return Ok(GpuReservation::default());
    }
    if !machine.shares_files && !machine.engine.address.starts_with("unix://") {
        link.log(
            Level::Warn,
            "The GPUs of another machine cannot be lent, so other steps may get the same ones",
        );
        return Ok(GpuReservation::default());
    }
    GpuReservation::take(&Visibility::with(link.run(), &[]).pool().await?, wanted, link).await
}

async fn lost(container: &Created, when: &str, said: &str) -> Failure {
    let colon = if said.is_empty() { "" } else { ": " };
    Failure::system(format!("the container {} {when}{colon}{said}", container.fate().await))
}
