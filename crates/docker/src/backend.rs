//! Connects containers and the engine's built-in actions to an agent.

use futures_util::future::BoxFuture;
use playbook_agent::backends::{Backend, own_bug};
use playbook_protocol::{Action, Hop, HopKind, Job, Outcome, Query, Value};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;

use crate::api::Engine;
use crate::built_ins;
use crate::container::Containers;

/// Runs jobs in containers, and the built-in actions that work on an engine.
#[derive(Default)]
pub struct DockerBackend {
    containers: Containers,
}

// A precreated container would keep a job from removing the container's image. So each method
// discards the container before any job on this machine that cannot use it.
impl Backend for DockerBackend {
    fn kind(&self) -> HopKind {
        HopKind::Docker
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Docker(container) = hop else { return Err(own_bug()) };
            if container.reuse {
                self.containers.precreated.discard(link).await;
            }
            Box::pin(self.containers.run(&container, job, link)).await
        })
    }

    fn owns(&self, action: &Action) -> bool {
        action.delivery().is_some() || matches!(action, Action::Query(Query::RemoveLeftovers))
    }

    fn perform<'a>(&'a self, action: &'a Action, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let containers = &self.containers;
            containers.precreated.discard(link).await;
            match action {
                Action::Deliver(work) => Box::pin(built_ins::run(work, containers, link)).await,
                Action::Query(Query::IdentifyDelivery { work }) => {
                    Box::pin(built_ins::identify(work, containers, link)).await
                }
                Action::Query(Query::RemoveLeftovers) => {
                    containers.sweep(&containers.engine(None, link).await?, link).await;
                    Ok(Value::Null)
                }
                _ => Err(own_bug()),
            }
        })
    }

    fn before_other_job<'a>(&'a self, job: &'a Job, link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if !job.route.any(HopKind::is_remote)
                && job.route.container().is_none_or(|container| container.reuse)
            {
                self.containers.precreated.discard(link).await;
            }
        })
    }

    fn is_available<'a>(
        &'a self,
        fact: &'a str,
        run: &'a RunContext,
    ) -> BoxFuture<'a, Option<bool>> {
        Box::pin(async move {
            if fact == "docker" { Some(Engine::connect(None, run).await.is_ok()) } else { None }
        })
    }

    fn close<'a>(&'a self, link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(self.containers.finish(link))
    }
}
