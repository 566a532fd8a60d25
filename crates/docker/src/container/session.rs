//! A step's container with its agent, services and network, from their creation to their removal.

use std::fs::File;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use playbook_agent::backends::peer::{Peer, PeerLocation};
use playbook_agent::container::greeting::await_agent;
use playbook_agent::container::job_adapter::JobAdapter;
use playbook_agent::container::key_agent::KeyAgent;
use playbook_protocol::{
    Action, AgentRequest, Commit, Container, Failure, Job, JobEvent, Level, Outcome, Query, Value,
};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::gpu::{Gpu, GpuReservation, Visibility};

use super::built_images::BuiltImages;
use super::caches::Caches;
use super::create::{ContainerBuilder, ContainerResources, Origin, StepContainer};
use super::engine_socket;
use super::host::DockerHost;
use super::network::Networking;
use super::ownership::{ChownHelper, Ownership};
use super::precreated::Precreation;
use super::services::Services;
use super::uploads::Uploads;
use crate::api::{ContainerHandle, Resources, unnamed_file};

/// A step's started container, which runs jobs until `close` removes it.
pub struct ContainerSession {
    host: Arc<DockerHost>,
    resources: Resources,
    ownership: Ownership,
    started: Started,
    /// The real paths of playbook's mounts, which differ from the targets if the image has a link
    /// on the way.
    mount_points: OnceLock<Vec<PathBuf>>,
}

/// The part of a session that exists only once the container has started.
struct Started {
    container: ContainerHandle,
    peer: Peer,
    adapter: JobAdapter,
    origin: Origin,
    services: Services,
    uploads: tokio::sync::Mutex<Uploads>,
    helper: ChownHelper,
    caches: Caches,
    _key_agents: Vec<KeyAgent>,
    /// The names and labels of containers that the step may have started through the engine's
    /// socket.
    sibling_containers: Vec<String>,
    gpus: Vec<Gpu>,
    /// The first job takes this reservation. A later job reserves the same GPUs again, so that an
    /// idle container keeps no one waiting.
    reservation: Mutex<Option<GpuReservation>>,
}

impl ContainerSession {
    /// Creates and starts the containers. A signal interrupts only the waits, so that whatever gets
    /// created is also removed.
    pub async fn open(
        host: &Arc<DockerHost>,
        container: &Container,
        precreation: Option<Precreation<'_>>,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let mut resources = Resources::new(&host.engine)?;
        let mut ownership = Ownership::default();
        match Box::pin(Started::build(
            host,
            container,
            precreation,
            &mut resources,
            &mut ownership,
            link,
        ))
        .await
        {
            Ok(started) => Ok(Self {
                host: Arc::clone(host),
                resources,
                ownership,
                started,
                mount_points: OnceLock::new(),
            }),
            Err(failure) => {
                resources.remove(link).await;
                Box::pin(ownership.restore(host, link)).await;
                Err(failure)
            }
        }
    }

    pub async fn run(&self, mut job: Job, link: &JobLink) -> Outcome {
        let Started {
            container, peer, adapter, origin, services, uploads, gpus, reservation, ..
        } = &self.started;
        let first = reservation.lock().unwrap_or_else(PoisonError::into_inner).take();
        let mut reservation = if let Some(reservation) = first {
            reservation
        } else {
            let mut uploads = link.unless_signalled(async { Ok(uploads.lock().await) }).await?;
            uploads.repeat_deletions(&self.started.helper, &self.host).await?;
            link.unless_signalled(uploads.send(link)).await?;
            drop(uploads);
            let wanted = if matches!(job.action, Action::Query(_)) { 0 } else { gpus.len() };
            link.unless_signalled(GpuReservation::take(gpus, wanted, link)).await?
        };
        if job.process.background.is_some() {
            reservation.mark_as_background()?;
        }
        if job.keep.commit.is_some() {
            let query =
                Box::new(Job::query(Query::ResolvePaths { paths: origin.traces.paths.clone() }));
            if let Some(Ok(Value::List(paths))) =
                peer.request(|id| AgentRequest::Start(id, query), link).await
            {
                let path =
                    |path| if let Value::Text(path) = path { Some(path.into()) } else { None };
                let _ = self.mount_points.set(paths.into_iter().filter_map(path).collect());
            }
        }
        adapter.adapt(&mut job, link.run())?;
        link.emit(JobEvent::Images(origin.images.clone()));
        job.process.has_reserved_gpus = !gpus.is_empty();

        let answer = tokio::select! {
            answer = peer.request(|id| AgentRequest::Start(id, Box::new(job)), link) => answer,
            failure = self.host.engine.wait_until_unresponsive() => return Err(failure),
        };
        let outcome = match answer {
            Some(outcome) => outcome,
            None if link.signal().is_some() => Err(Failure::step("it was stopped")),
            None => {
                return Err(container_lost(
                    container,
                    "before the step ended",
                    &peer.disconnect_reason(),
                )
                .await);
            }
        };
        // Changes are downloaded after a failure too, which may have left a checkpoint or a log.
        let fetched = uploads.lock().await.download_changes(link).await;
        let outcome = outcome.map_err(|failure| {
            if link.signal().is_none() { adapter.links.explain(failure) } else { failure }
        });
        services.report_exits(outcome.and_then(|returned| fetched.map(|()| returned)), link).await
    }

    /// Has the agent list the container's files, so that `take_changes` can find what the step
    /// changes.
    pub async fn list_files(&self, container: &Container, link: &JobLink) {
        let query =
            Box::new(Job::query(Query::ListRoot { skips_closed: !container.can_gain_rights() }));
        self.started.peer.request(|id| AgentRequest::Start(id, query), link).await;
    }

    /// Returns a layer of all changes since `list_files`, or `None` if the agent cannot be sure of
    /// them. Call this after the last job.
    pub async fn take_changes(&self, link: &JobLink) -> Option<File> {
        let peer = &self.started.peer;
        link.emit(JobEvent::Ended);
        // Any other process might still write.
        let is_alone = peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await;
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

    /// Saves the caches of a successful step, and its container as an image. `changes` comes from
    /// `take_changes`.
    pub async fn save(
        &self,
        commit: Option<&Commit>,
        changes: Option<File>,
        built_images: &BuiltImages,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let Started { container, origin, caches, .. } = &self.started;
        link.emit(JobEvent::Ended);
        // A step that was stopped may report success, and have done half of its work.
        link.unless_signalled(async { Ok(()) }).await?;
        caches.save(link).await;
        let Some(commit) = commit else { return Ok(()) };
        link.log(Level::Info, format!("Saving the container as {}", commit.image));
        let mut ours = origin.traces.clone();
        ours.paths.extend(self.mount_points.get().into_iter().flatten().cloned());
        let id = match changes {
            Some(changes) => {
                self.host.engine.add_layer(&origin.image, changes, commit, ours).await?
            }
            None => container.commit(&origin.image, commit, ours, link).await?,
        };
        link.unless_signalled(self.host.engine.tag(&id, &commit.image)).await?;
        built_images.record(&commit.image, &self.host.engine, &id);
        link.emit(JobEvent::Images(origin.images.clone() + &id));
        Ok(())
    }

    pub fn has_caches(&self) -> bool {
        !self.started.caches.is_empty()
    }

    /// Ends the agent, and with it every process in the container. Returns whether the container is
    /// certain to do nothing more. With `may_linger`, an idle agent is left for `close` to end.
    pub async fn stop_agent(&self, may_linger: bool, link: &JobLink) -> bool {
        let peer = &self.started.peer;
        // Python may still print as it exits, so a step's end waits for this.
        let finished = async {
            match peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await {
                // The engine is slow to report a container's exit, and an idle agent needs no wait.
                Some(Ok(Value::Bool(true))) if may_linger => true,
                Some(_) => peer.hang_up().await,
                None => false,
            }
        };
        tokio::select! {
            finished = finished => finished,
            _ = self.host.engine.wait_until_unresponsive() => false,
        }
    }

    /// Gives the caller the files that other users have created. Call this once nothing runs in the
    /// containers.
    pub async fn restore_ownership(&mut self, link: &JobLink) {
        Box::pin(std::mem::take(&mut self.ownership).restore(&self.host, link)).await;
    }

    pub async fn close(self, link: &JobLink) {
        self.started.services.stop().await;
        for name in &self.started.sibling_containers {
            if let Err(failure) = engine_socket::remove(name, &self.host.engine).await {
                link.log(Level::Warn, format!("{name} stays: {}", failure.message));
            }
        }
        self.resources.remove(link).await;
        Box::pin(self.ownership.restore(&self.host, link)).await;
    }
}

impl Started {
    async fn build(
        host: &DockerHost,
        container: &Container,
        precreation: Option<Precreation<'_>>,
        resources: &mut Resources,
        ownership: &mut Ownership,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let reservation = link.unless_signalled(reserve_gpus(host, container, link)).await?;
        let networking = Networking::new(container, resources).await?;
        let mut builder =
            ContainerBuilder::new(host, resources, ownership, &networking, &reservation.gpus, link);
        builder.step_container = Some(container);
        let mut services = Services::default();
        for service in &container.services {
            services.add(service, builder.service(service).await?, networking.address(service));
        }
        let StepContainer { handle: created, adapter, origin } =
            Box::pin(builder.step(container, precreation)).await?;
        let ContainerResources {
            uploads,
            caches,
            temporary_files: _until_started,
            key_agents,
            sibling_containers,
        } = builder.finish();

        let mut connection = Connection::new(created.start(true).await?);
        let ended = &created;
        let explain =
            |when, printed: String| async move { container_lost(ended, when, &printed).await };
        await_agent(&mut connection, container, explain, link).await?;
        if !container.ports.is_empty() {
            link.log(Level::Info, format!("Publishing {}", created.published().await.join(", ")));
        }
        let peer = Peer::new(connection, PeerLocation::Container, link.run());
        services.start(&peer, link).await?;
        let agent_binary = container.agent_binary.clone();
        Ok(Self {
            helper: ChownHelper { image: origin.image.clone(), agent_binary },
            container: created,
            peer,
            adapter,
            origin,
            services,
            uploads: uploads.into(),
            caches,
            _key_agents: key_agents,
            sibling_containers,
            gpus: reservation.gpus.clone(),
            reservation: Mutex::new(Some(reservation)),
        })
    }
}

/// Reserves the GPUs of the step and its services at once, since they might otherwise wait for each
/// other.
async fn reserve_gpus(
    host: &DockerHost,
    container: &Container,
    link: &JobLink,
) -> Result<GpuReservation, Failure> {
    let wanted = container.with_services().map(|container| container.gpu_count() as usize).sum();
    if wanted == 0 {
        return Ok(GpuReservation::default());
    }
    if !host.is_on_this_machine() {
        link.log(
            Level::Warn,
            "The GPUs of another machine cannot be lent, so other steps may get the same ones",
        );
        return Ok(GpuReservation::default());
    }
    GpuReservation::take(&Visibility::with(link.run(), &[]).pool().await?, wanted, link).await
}

async fn container_lost(container: &ContainerHandle, when: &str, output: &str) -> Failure {
    let colon = if output.is_empty() { "" } else { ": " };
    Failure::system(format!("the container {} {when}{colon}{output}", container.end_reason().await))
}
