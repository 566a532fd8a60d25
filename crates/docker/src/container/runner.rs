//! The hop into a container. Each job gets a fresh container, unless it sets `reuse`.

use std::collections::HashSet;
use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;

use futures_util::future::join_all;
use playbook_agent::container::environments::Environments;
use playbook_protocol::{
    Action, Commit, Container, Failure, Job, JobEvent, Level, Outcome, Query, Value,
};
use playbook_system::channel::JobLink;
use tokio::sync::{Mutex, OnceCell};
use tokio::task::JoinSet;

use super::built_images::BuiltImages;
use super::environment_volumes::OnDocker;
use super::host::DockerHost;
use super::network::lacks_host_network;
use super::ownership_record::AbandonedFolders;
use super::precreated::{PrecreatedContainer, Precreation};
use super::session::ContainerSession;
use crate::api::{Engine, WantedImage};

const OWN_HOST_NETWORK: &str = "this engine is rootless or in a virtual machine, so `localhost` is not this machine: \
    to reach a server, make it one of the step's `services`";

/// The engines and containers of one run.
#[derive(Default)]
pub struct Containers {
    /// The key is the playbook's `host`. Each entry is set up by the first step that needs it.
    hosts: Mutex<HashMap<Option<String>, Arc<DockerHost>>>,
    engines: Mutex<HashMap<Option<String>, Engine>>,
    /// The addresses of the engines that have been cleared of dead runs.
    swept: Mutex<HashSet<String>>,
    pub built_images: BuiltImages,
    environments: Environments,
    pub precreated: PrecreatedContainer,
    reused: Mutex<Vec<(Container, Arc<ReusedContainer>)>>,
    /// Removing a container takes as long as starting one, and the next step need not wait.
    removals: Mutex<JoinSet<()>>,
}

/// A container with `reuse: true`, which the first job that needs it opens.
#[derive(Default)]
struct ReusedContainer {
    session: OnceCell<ContainerSession>,
    /// Held by the job that is opening the session.
    opening: Mutex<()>,
}

impl ReusedContainer {
    async fn session(
        &self,
        host: &Arc<DockerHost>,
        container: &Container,
        link: &JobLink,
    ) -> Result<&ContainerSession, Failure> {
        if let Some(session) = self.session.get() {
            return Ok(session);
        }
        // The opening job may wait for a GPU, and then needs a slot that this job must not hold.
        let has_gpus = container.with_services().any(|container| container.gpu_count() > 0);
        let _opening = match self.opening.try_lock() {
            Err(_) if has_gpus => {
                let turn = link.while_blocked(async { Ok(self.opening.lock().await) });
                Some(link.unless_signalled(turn).await?)
            }
            guard => guard.ok(),
        };
        let open = || Box::pin(ContainerSession::open(host, container, None, link));
        self.session.get_or_try_init(open).await
    }
}

impl Containers {
    pub async fn run(&self, container: &Container, mut job: Job, link: &JobLink) -> Outcome {
        let host = self.docker_host(container.host.as_deref(), link).await?;
        let commit = job.keep.commit.clone();
        if matches!(job.action, Action::Query(Query::IdentifyImages)) {
            return link
                .unless_signalled(Box::pin(self.identify(
                    &host,
                    container,
                    commit.as_deref(),
                    link,
                )))
                .await;
        }
        if matches!(job.action, Action::Query(Query::Capacity)) {
            if host.is_on_this_machine() {
                return Ok(Value::Null);
            }
            return Ok(link.unless_signalled(host.engine.capacity()).await?.to_value());
        }
        self.sweep(&host.engine, link).await;
        if let Action::Query(Query::Environment(request)) = &job.action {
            link.emit(JobEvent::Started);
            return Box::pin(self.environments.answer(
                &OnDocker(&host),
                container,
                request,
                &job.process,
                link,
            ))
            .await;
        }
        Box::pin(self.environments.provide(&OnDocker(&host), container, &mut job, link)).await?;
        if container.reuse {
            return self.run_in_reused(&host, container, job, link).await;
        }
        let precreation =
            Precreation { precreated: &self.precreated, precreate_next: job.precreate_next };
        let mut session =
            Box::pin(ContainerSession::open(&host, container, Some(precreation), link)).await?;
        // An entrypoint or an init may change files before the agent starts.
        let is_agent_first = container.init.is_empty() && !container.keep_entrypoint;
        let follows_changes = commit.is_some() && is_agent_first && host.engine.can_add_layers();
        if follows_changes {
            session.list_files(container, link).await;
        }
        let mut outcome = session.run(job, link).await;
        if let Err(failure) = &mut outcome
            && link.signal().is_none()
            && lacks_host_network(container, &host.engine).await
        {
            failure.hints.push(OWN_HOST_NETWORK.into());
        }
        let changes = if follows_changes && outcome.is_ok() {
            session.take_changes(link).await
        } else {
            None
        };
        // A name or a port must be free for the next step.
        let may_linger = container.name.is_none()
            && container.ports.is_empty()
            && container.services.is_empty()
            && container.engine_socket.as_ref().is_none_or(|socket| socket.remove.is_empty());
        let is_plain = is_agent_first && (commit.is_none() || changes.is_some());
        let is_stopped = session.stop_agent(may_linger && is_plain, link).await;
        let outcome = self.save(&session, commit.as_deref(), changes, outcome, link).await;
        // If the agent has died, other processes may still run in the container.
        if is_stopped && may_linger {
            session.restore_ownership(link).await;
            let link = link.clone();
            let mut removals = self.removals.lock().await;
            while removals.try_join_next().is_some() {}
            removals.spawn(async move { session.close(&link).await });
        } else {
            session.close(link).await;
        }
        outcome
    }

    /// Removes the run's remaining containers. Call this once all jobs are done.
    pub async fn finish(&self, link: &JobLink) {
        let reused = std::mem::take(&mut *self.reused.lock().await);
        let sessions = reused
            .into_iter()
            .filter_map(|(_, reused)| Arc::into_inner(reused)?.session.into_inner());
        join_all(sessions.map(|session| async move {
            session.stop_agent(false, link).await;
            session.close(link).await;
        }))
        .await;
        self.precreated.discard(link).await;
        while self.removals.lock().await.join_next().await.is_some() {}
        for host in self.hosts.lock().await.values() {
            host.finish(link).await;
        }
    }

    async fn run_in_reused(
        &self,
        host: &Arc<DockerHost>,
        container: &Container,
        job: Job,
        link: &JobLink,
    ) -> Outcome {
        let shared = {
            let mut reused = self.reused.lock().await;
            let index =
                reused.iter().position(|(other, _)| other == container).unwrap_or_else(|| {
                    reused.push((container.clone(), Arc::default()));
                    reused.len() - 1
                });
            Arc::clone(&reused[index].1)
        };
        let session = shared.session(host, container, link).await?;
        let commit = job.keep.commit.clone();
        self.save(session, commit.as_deref(), None, session.run(job, link).await, link).await
    }

    /// Saves the caches and the image of a job that has succeeded.
    async fn save(
        &self,
        session: &ContainerSession,
        commit: Option<&Commit>,
        changes: Option<std::fs::File>,
        outcome: Outcome,
        link: &JobLink,
    ) -> Outcome {
        if outcome.is_ok() && (commit.is_some() || session.has_caches()) {
            Box::pin(session.save(commit, changes, &self.built_images, link)).await?;
        }
        outcome
    }

    /// Emits the image ids that a successful job would emit, and runs nothing.
    async fn identify(
        &self,
        host: &DockerHost,
        container: &Container,
        commit: Option<&Commit>,
        link: &JobLink,
    ) -> Outcome {
        let engine = &host.engine;
        let mut ids = String::new();
        for container in container.with_services().collect::<Vec<_>>() {
            ids += &engine.pinned_image(WantedImage::of(container), link).await?.id;
        }
        if let Some(commit) = commit
            && let Some(image) = engine.find(&commit.image, None).await?
        {
            self.built_images.record(&commit.image, engine, &image.id);
            ids += &image.id;
        }
        link.emit(JobEvent::Images(ids));
        Ok(Value::Null)
    }

    /// Removes what dead runs of this folder have left on `engine`, once in a run. The services of
    /// a dead run would hold on to ports and names, and go on writing. The files that the
    /// containers have made then become the caller's.
    pub async fn sweep(&self, engine: &Engine, link: &JobLink) {
        let mut swept = self.swept.lock().await;
        if !swept.insert(engine.address.to_string()) {
            return;
        }
        let report = |what: &str, names: Vec<String>| {
            if !names.is_empty() {
                link.log(Level::Info, format!("{what} {}", names.join(", ")));
            }
        };
        let removal = async {
            let abandoned = AbandonedFolders::find(engine, false).await;
            report("Removed what a killed run left:", engine.remove_own_leftovers().await?);
            Ok(abandoned)
        };
        let handed = match link.unless_signalled(Box::pin(removal)).await {
            Ok(abandoned) => Box::pin(abandoned.hand_back(engine)).await,
            Err(failure) => Err(failure),
        };
        match handed {
            Ok(folders) => report("You now own the files that a killed run made in", folders),
            Err(_) if link.signal().is_some() => {}
            Err(failure) => {
                link.log(Level::Warn, format!("What a killed run left stays: {}", failure.message));
            }
        }
    }

    /// Returns the engine alone, for work that starts no step's container and so needs no
    /// `DockerHost`.
    pub async fn engine(&self, address: Option<&str>, link: &JobLink) -> Result<Engine, Failure> {
        link.unless_signalled(async {
            Ok(match self.engines.lock().await.entry(address.map(Into::into)) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(new) => {
                    new.insert(Box::pin(Engine::connect(address, link.run())).await?).clone()
                }
            })
        })
        .await
    }

    pub async fn docker_host(
        &self,
        address: Option<&str>,
        link: &JobLink,
    ) -> Result<Arc<DockerHost>, Failure> {
        link.unless_signalled(async {
            let mut hosts = self.hosts.lock().await;
            let key = address.map(Into::into);
            if let Some(host) = hosts.get(&key) {
                return Ok(Arc::clone(host));
            }
            let host =
                Arc::new(Box::pin(DockerHost::on(self.engine(address, link).await?, link)).await?);
            hosts.insert(key, Arc::clone(&host));
            Ok(host)
        })
        .await
    }
}
