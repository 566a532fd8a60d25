//! The next step's container, created while this one's starts. It is used only if that step, once
//! resolved and reviewed, orders just the same. The engine mounts nothing before the start.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use playbook_protocol::{AgentMessage, Container, Failure, JobId, MountKind};
use playbook_system::channel::{JobLink, queue};
use tokio::task::JoinHandle;

use super::create_request::{CreateRequest, Unstarted};
use crate::api::{Engine, Image, Resources};

#[derive(Default)]
pub struct PrecreatedContainer(Mutex<Option<Ahead>>);

/// Where a step's container may come from, and whether another like it is likely to follow.
#[derive(Clone, Copy)]
pub struct Succession<'a> {
    pub spare: &'a PrecreatedContainer,
    pub precreate_next: bool,
}

struct Ahead {
    address: Arc<str>,
    order: CreateRequest,
    creation: JoinHandle<(Resources, Result<Unstarted, Failure>)>,
    /// What was logged, for the step that takes it.
    said: queue::Receiver<AgentMessage>,
}

impl PrecreatedContainer {
    /// Whether it is the same whenever it is created, and can stand beside its like. The engine
    /// fills volumes, and looks up names, as it creates a container.
    pub fn suits(container: &Container, order: &CreateRequest) -> bool {
        let spec = &order.spec;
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

    pub fn prepare(&self, engine: &Engine, order: CreateRequest) -> Result<(), Failure> {
        let mut resources = Resources::new(engine)?;
        self.slot().get_or_insert_with(|| {
            let (reports, said) = queue::new();
            let (link, copy) =
                (JobLink::new(&engine.run, JobId(0), reports, None).0, order.clone());
            let creation = tokio::spawn(async move {
                let unstarted = copy.create(&mut resources, &link).await;
                (resources, unstarted)
            });
            Ahead { address: Arc::clone(&engine.address), order, creation, said }
        });
        Ok(())
    }

    /// Hands it over to `resources`. One that does not fit is removed.
    pub async fn take(
        &self,
        engine: &Engine,
        (order, image): (&CreateRequest, &Image),
        resources: &mut Resources,
        link: &JobLink,
    ) -> Option<Unstarted> {
        let mut ahead = self.slot().take()?;
        let (own, unstarted) = ahead.creation.await.ok()?;
        // A long step gives others the time to move the tag, or to prune what is not running.
        if let Ok(unstarted) = unstarted
            && ahead.address == engine.address
            && ahead.order == *order
            && unstarted.temporary_files.iter().all(|file| file.exists())
            && unstarted.created.is_unstarted_of(image).await
        {
            resources.adopt(own);
            std::iter::from_fn(|| ahead.said.try_recv()).for_each(|report| link.emit(report.event));
            return Some(unstarted);
        }
        own.remove(link).await;
        None
    }

    pub async fn discard(&self, link: &JobLink) {
        let Some(ahead) = self.slot().take() else { return };
        if let Ok((resources, _)) = ahead.creation.await {
            Box::pin(resources.remove(link)).await;
        }
    }

    fn slot(&self) -> MutexGuard<'_, Option<Ahead>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
