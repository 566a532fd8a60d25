//! Connects containers and the engine's built-in actions to an agent.

use futures_util::future::BoxFuture;
use playbook_agent::backends::Backend;
use playbook_protocol::{Action, Job, Outcome, Value};
use playbook_system::channel::Link;

use crate::api::Engine;
use crate::built_ins;
use crate::container::Containers;

/// Runs jobs in containers, and the built-in actions that work on an engine.
#[derive(Default)]
pub struct DockerBackend {
    containers: Containers,
}

impl DockerBackend {
    /// Removes the precreated container unless `job` may use it, since it would keep that job from
    /// removing its image.
    async fn discard_precreated(&self, job: &Job, link: &Link) {
        if job.route.remote.is_none()
            && job.route.container.as_ref().is_none_or(|container| container.reuse)
        {
            self.containers.spare.discard(link).await;
        }
    }
}

impl Backend for DockerBackend {
    fn takes(&self, job: &Job) -> bool {
        job.route.remote.is_none()
            && job.route.slurm.is_none()
            && (job.route.container.is_some()
                || matches!(job.action, Action::Sweep | Action::Deliver { .. }))
    }

    fn run<'a>(&'a self, mut job: Job, link: &'a Link) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            self.discard_precreated(&job, link).await;
            let containers = &self.containers;
            if let Some(container) = job.route.container.take() {
                Box::pin(containers.run(&container, job, link)).await
            } else if let Action::Deliver { work, only_identify } = &job.action {
                Box::pin(built_ins::run(work, *only_identify, containers, link)).await
            } else {
                containers.sweep(&containers.engine(None, link).await?, link).await;
                Ok(Value::Null)
            }
        })
    }

    fn before_other_job<'a>(&'a self, job: &'a Job, link: &'a Link) -> BoxFuture<'a, ()> {
        Box::pin(self.discard_precreated(job, link))
    }

    fn is_available<'a>(&'a self, fact: &'a str) -> BoxFuture<'a, Option<bool>> {
        Box::pin(async move {
            if fact == "docker" { Some(Engine::connect(None).await.is_ok()) } else { None }
        })
    }

    fn close<'a>(&'a self, link: &'a Link) -> BoxFuture<'a, ()> {
        Box::pin(self.containers.finish(link))
    }
}
