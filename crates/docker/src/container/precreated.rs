//! Creates the next step's container while the current step's container starts. The container is
//! used only if the next step, once resolved and reviewed, makes an equal request. The engine
//! mounts nothing before the start.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use playbook_protocol::{AgentMessage, Container, Failure, JobId, MountKind};
use playbook_system::channel::{JobLink, queue};
use tokio::task::JoinHandle;

use super::create_request::{CreateRequest, UnstartedContainer};
use crate::api::{Engine, Image, Resources};

/// Holds at most one container that was created ahead of its step.
#[derive(Default)]
pub struct PrecreatedContainer(Mutex<Option<PendingContainer>>);

/// The precreated container that a step may take, and whether to precreate another.
#[derive(Clone, Copy)]
pub struct Precreation<'a> {
    pub precreated: &'a PrecreatedContainer,
    pub precreate_next: bool,
}

/// A container that is being created in the background.
struct PendingContainer {
    address: Arc<str>,
    request: CreateRequest,
    creation: JoinHandle<(Resources, Result<UnstartedContainer, Failure>)>,
    /// The messages that the creation has logged, for the step that takes the container.
    messages: queue::Receiver<AgentMessage>,
}

impl PrecreatedContainer {
    /// Whether the container is the same whenever it is created, and can exist beside an identical
    /// one. The engine fills volumes, and looks up names, as it creates a container.
    pub fn can_precreate(container: &Container, request: &CreateRequest) -> bool {
        let spec = &request.spec;
        spec.name.is_none()
            && ["host", "bridge", "none"].contains(&spec.network.as_str())
            && spec.links.is_empty()
            && spec.mounts.iter().all(|mount| mount.kind == MountKind::Bind)
            && spec.options.ipc.as_ref().is_none_or(|ipc| !ipc.starts_with("container:"))
            && container.services.is_empty()
            && container.caches.is_empty()
            && container.ssh_keys.is_empty()
            && container.engine_socket.is_none()
    }

    pub fn prepare(&self, engine: &Engine, request: CreateRequest) -> Result<(), Failure> {
        let mut resources = Resources::new(engine)?;
        self.slot().get_or_insert_with(|| {
            let (sender, messages) = queue::new();
            let link = JobLink::new(&engine.run, JobId(0), sender, None).0;
            let copy = request.clone();
            let creation = tokio::spawn(async move {
                let unstarted = copy.create(&mut resources, &link).await;
                (resources, unstarted)
            });
            PendingContainer { address: Arc::clone(&engine.address), request, creation, messages }
        });
        Ok(())
    }

    /// Hands the container over to `resources`. A container that does not match `request` is
    /// removed.
    pub async fn take(
        &self,
        engine: &Engine,
        (request, image): (&CreateRequest, &Image),
        resources: &mut Resources,
        link: &JobLink,
    ) -> Option<UnstartedContainer> {
        let mut pending = self.slot().take()?;
        let (own, unstarted) = pending.creation.await.ok()?;
        // A long step gives others the time to move the tag, or to prune what is not running.
        if let Ok(unstarted) = unstarted
            && pending.address == engine.address
            && pending.request == *request
            && unstarted.temporary_files.iter().all(|file| file.exists())
            && unstarted.created.is_unstarted_of(image).await
        {
            resources.adopt(own);
            std::iter::from_fn(|| pending.messages.try_recv())
                .for_each(|message| link.emit(message.event));
            return Some(unstarted);
        }
        own.remove(link).await;
        None
    }

    pub async fn discard(&self, link: &JobLink) {
        let Some(pending) = self.slot().take() else { return };
        if let Ok((resources, _)) = pending.creation.await {
            Box::pin(resources.remove(link)).await;
        }
    }

    fn slot(&self) -> MutexGuard<'_, Option<PendingContainer>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
