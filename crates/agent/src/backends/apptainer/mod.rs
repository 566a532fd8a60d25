//! The Apptainer back end, which also serves Singularity. A container is one call of the program,
//! with an agent inside.

mod causes;
mod convert;
mod environments;
mod image;
mod image_config;
mod keys;
mod launch;
mod program;
mod pull;
mod scratch;
mod session;
mod store;

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use playbook_protocol::{
    Action, Container, Failure, Gpus, Hop, HopKind, Job, JobEvent, Outcome, Query, Value,
};
use playbook_system::channel::JobLink;
use playbook_system::gpu::{GpuReservation, Vendor, Visibility};
use playbook_system::sync::lock;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;

use self::environments::FoldersInUse;
use self::image::{Images, label};
pub use self::keys::{HONOURED_KEYS, Unsupported, unsupported};
use self::launch::Launch;
use self::program::Program;
pub use self::pull::only_on_docker;
use self::session::Session;
pub use self::store::ImageStore;
use super::binary::Binary;
use super::{Backend, own_bug};
use crate::container::environments::{EnvironmentEngine, Environments};
use crate::container::gpus;

/// Runs each job in a fresh container, unless it sets `reuse`.
#[derive(Default)]
pub struct ApptainerBackend {
    binary: OnceCell<Binary>,
    images: Images,
    environments: Environments,
    environment_folders: FoldersInUse,
    /// The containers with `reuse: true`. The first job that needs one opens it.
    reused: std::sync::Mutex<Vec<(Container, Arc<OnceCell<Session>>)>>,
    /// The containers that are ending, for which the next step need not wait.
    closing: std::sync::Mutex<JoinSet<()>>,
}

impl Backend for ApptainerBackend {
    fn kind(&self) -> HopKind {
        HopKind::Apptainer
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Docker(container) = hop else { return Err(own_bug()) };
            keys::refuse_unsupported(&container, &job)?;
            match self.answer(&container, &job, link).await? {
                Some(answer) => Ok(answer),
                None => Box::pin(self.run_inside(&container, job, link)).await,
            }
        })
    }

    /// Nodes often have no network, and their time is too dear to wait for a conversion. So this
    /// machine prepares the image and the environment, as far as it can without the program.
    fn before_queue<'a>(
        &'a self,
        job: &'a mut Job,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Result<Option<Value>, Failure>> {
        Box::pin(async move {
            let mut container = job.route.container().ok_or_else(own_bug)?.clone();
            keys::refuse_unsupported(&container, job)?;
            let has_program = Program::find(link.run()).is_some();
            if (has_program || matches!(job.action, Action::Query(Query::IdentifyImages)))
                && let Some(answer) = self.answer(&container, job, link).await?
            {
                return Ok(Some(answer));
            }
            let id = link.unless_signalled(Box::pin(self.images.prepare(&container, link))).await?;
            container.prepared_image = Some(id);
            if has_program {
                Box::pin(self.environments.provide(self, &container, job, link)).await?;
            }
            *job.route.container_mut().ok_or_else(own_bug)? = container;
            Ok(None)
        })
    }

    fn close<'a>(&'a self, link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let reused = std::mem::take(&mut *lock(&self.reused));
            let sessions =
                reused.into_iter().filter_map(|(_, cell)| Arc::into_inner(cell)?.into_inner());
            join_all(sessions.map(|session| async move {
                session.finish(link).await;
                session.close().await;
            }))
            .await;
            let mut closing = std::mem::take(&mut *lock(&self.closing));
            while closing.join_next().await.is_some() {}
        })
    }
}

impl EnvironmentEngine for ApptainerBackend {
    fn image_id<'a>(
        &'a self,
        container: &'a Container,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Result<String, Failure>> {
        Box::pin(async move {
            Ok(label(match container.prepared_image {
                Some(id) => id,
                None => self.images.identify(container, link).await?,
            }))
        })
    }

    fn run_alone<'a>(
        &'a self,
        container: &'a Container,
        job: Job,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let session = link.unless_signalled(Box::pin(self.open(container, None, link))).await?;
            let outcome = session.run(job, &GpuReservation::default(), link).await;
            session.finish(link).await;
            session.close().await;
            outcome
        })
    }
}

impl ApptainerBackend {
    /// Answers a query that needs no container of a step. Returns `None` for any other job.
    async fn answer(
        &self,
        container: &Container,
        job: &Job,
        link: &JobLink,
    ) -> Result<Option<Value>, Failure> {
        match &job.action {
            Action::Query(Query::IdentifyImages) => {
                let id =
                    link.unless_signalled(Box::pin(self.images.identify(container, link))).await?;
                link.emit(JobEvent::Images(label(id)));
                Ok(Some(Value::Null))
            }
            // The container has the cores and memory of this machine.
            Action::Query(Query::Capacity) => Ok(Some(Value::Null)),
            Action::Query(Query::Environment(request)) => {
                link.emit(JobEvent::Started);
                let answer = self.environments.answer(self, container, request, &job.process, link);
                Box::pin(answer).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Starts `container`. `vendor` is that of its GPUs, if it has any.
    async fn open(
        &self,
        container: &Container,
        vendor: Option<Vendor>,
        link: &JobLink,
    ) -> Result<Session, Failure> {
        let binary = self.binary.get_or_try_init(async || Binary::own(link.run())).await?;
        let program = Program::require(link.run())?;
        let image = self.images.runnable(container, &program, link).await?;
        let environments = self.environment_folders.mounts(container, image.id, link.run())?;
        let launch = Launch::of(container, &image, binary, vendor, environments, link).await?;
        Session::open(container, launch, &program, link).await
    }

    async fn run_inside(&self, container: &Container, mut job: Job, link: &JobLink) -> Outcome {
        Box::pin(self.environments.provide(self, container, &mut job, link)).await?;
        let mut reservation = link.unless_signalled(reserve_gpus(container, link)).await?;
        if job.process.background.is_some() {
            reservation.mark_as_background()?;
        }
        let vendor = reservation.gpus.first().map(|gpu| gpu.vendor);
        let open = || Box::pin(self.open(container, vendor, link));
        if container.reuse {
            let shared = self.shared_session(container);
            let session = link.unless_signalled(shared.get_or_try_init(open)).await?;
            return session.run(job, &reservation, link).await;
        }
        let session = link.unless_signalled(open()).await?;
        let outcome = session.run(job, &reservation, link).await;
        if session.finish(link).await {
            let mut closing = lock(&self.closing);
            while closing.try_join_next().is_some() {}
            closing.spawn(session.close());
        } else {
            session.close().await;
        }
        outcome
    }

    fn shared_session(&self, container: &Container) -> Arc<OnceCell<Session>> {
        let mut reused = lock(&self.reused);
        if let Some((_, cell)) = reused.iter().find(|(other, _)| other == container) {
            return Arc::clone(cell);
        }
        let cell = Arc::default();
        reused.push((container.clone(), Arc::clone(&cell)));
        cell
    }
}

/// Finds the container's GPUs with the driver's own tool, since `--nv` succeeds without any.
async fn reserve_gpus(container: &Container, link: &JobLink) -> Result<GpuReservation, Failure> {
    let visibility = Visibility::with(link.run(), &[]);
    let chosen = match &container.gpus {
        Some(Gpus::Count(count)) => {
            return GpuReservation::take(&visibility.pool().await?, *count as usize, link).await;
        }
        _ if container.is_in_slurm_job => gpus::of_slurm_job(container, false, &visibility).await?,
        Some(Gpus::Ids(ids)) if ids.iter().all(|id| id.rsplit('=').next() != Some("all")) => {
            gpus::named(&visibility.pool().await?, ids).map_err(|id| {
                Failure::system(format!("it needs the GPU {id}, which this machine does not offer"))
                    .hint("write a number as `gpus`, and leave the choice to playbook")
            })?
        }
        _ if container.takes_gpus_by_name() => gpus::all_visible(&visibility).await?,
        _ => Vec::new(),
    };
    Ok(GpuReservation::unreserved(chosen))
}
