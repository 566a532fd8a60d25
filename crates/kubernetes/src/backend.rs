//! Connects Kubernetes to an agent.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use playbook_agent::backends::binary::Binary;
use playbook_agent::backends::node::NodeImages;
use playbook_agent::backends::{Backend, own_bug};
use playbook_protocol::{
    Action, Container, Failure, Hop, HopKind, Job, JobEvent, Kubernetes, Outcome, Query, Value,
};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use tokio::sync::{Mutex, OnceCell};

use crate::api::Namespace;
use crate::files::{self, Workspaces};
use crate::images;
use crate::install::ShippedBinary;
use crate::store::Stores;
use crate::task::{self, Task};

/// A context and a namespace, as the playbook names them.
type NamespaceKey = (Option<String>, Option<String>);

/// Runs each job in a pod of its own.
#[derive(Default)]
pub struct KubernetesBackend {
    namespaces: Mutex<HashMap<NamespaceKey, Arc<OnceCell<Arc<Namespace>>>>>,
    own_binary: OnceCell<Binary>,
    /// The builds that pods get, by their architectures.
    binaries: Mutex<HashMap<String, Arc<ShippedBinary>>>,
    workspaces: Workspaces,
    stores: Stores,
    images: NodeImages,
}

impl Backend for KubernetesBackend {
    fn kind(&self) -> HopKind {
        HopKind::Kubernetes
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Kubernetes(hop) = hop else { return Err(own_bug()) };
            let container = job.route.container().ok_or_else(own_bug)?;
            let is_identifying = task::only_identifies(&job);
            if let Some(ids) = images::ids(container, |_| None).filter(|_| is_identifying) {
                link.emit(JobEvent::Images(ids));
                return Ok(Value::Null);
            }
            let cluster = format!("{:?}", (&hop.context, &hop.namespace));
            self.images.run(&cluster, job, link, |job| Box::pin(self.submit(&hop, job, link))).await
        })
    }

    fn owns(&self, action: &Action) -> bool {
        matches!(action, Action::Query(Query::PodFiles(_)))
    }

    fn perform<'a>(&'a self, action: &'a Action, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Action::Query(Query::PodFiles(request)) = action else { return Err(own_bug()) };
            files::answer(request, link).await
        })
    }

    fn after_other_job(&self, may_have_changed_images: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if may_have_changed_images {
                self.images.forget().await;
            }
        })
    }

    fn close<'a>(&'a self, link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async {
            self.namespaces.lock().await.clear();
            self.stores.close(link).await;
        })
    }
}

impl KubernetesBackend {
    async fn submit(&self, hop: &Kubernetes, mut job: Job, link: &JobLink) -> Outcome {
        let Some(Hop::Docker(mut container)) = job.route.take_first() else {
            return Err(own_bug());
        };
        if matches!(job.action, Action::Query(Query::Environment(_))) {
            container.gpus = None;
            container.services.clear();
        }
        let prepare = async {
            let binary = self.binary(hop, &container, link.run()).await?;
            let layout = files::Layout::of(hop, &container, &job, link.run())?;
            layout.review(hop, &container, link).await?;
            Ok((binary, layout, self.namespace(hop, link.run()).await?))
        };
        let (binary, layout, namespace) = link.unless_signalled(Box::pin(prepare)).await?;
        let task = Task {
            hop,
            container: &container,
            namespace,
            binary,
            layout,
            workspaces: &self.workspaces,
            stores: &self.stores,
            link,
        };
        Box::pin(task.run(job)).await
    }

    async fn namespace(
        &self,
        hop: &Kubernetes,
        run: &RunContext,
    ) -> Result<Arc<Namespace>, Failure> {
        let key = (hop.context.clone(), hop.namespace.clone());
        let slot = Arc::clone(self.namespaces.lock().await.entry(key).or_default());
        slot.get_or_try_init(|| Namespace::open(hop, run)).await.cloned()
    }

    /// The build for the pod's node. Nothing tells a node's processor before the pod is placed, so
    /// the pod asks for a node that suits the build.
    async fn binary(
        &self,
        hop: &Kubernetes,
        container: &Container,
        run: &RunContext,
    ) -> Result<Arc<ShippedBinary>, Failure> {
        let own = self.own_binary.get_or_try_init(async || Binary::own(run)).await?;
        let selected = hop.node_selector.iter().find(|(label, _)| label == "kubernetes.io/arch");
        let wanted = match (container.platform.as_deref(), selected) {
            (_, Some((_, architecture))) => architecture,
            (Some(platform), None) => platform.split('/').nth(1).unwrap_or(own.architecture),
            (None, None) => own.architecture,
        };
        let mut binaries = self.binaries.lock().await;
        if !binaries.contains_key(wanted) {
            let other = Binary::for_architecture(wanted, container.agent_binary.as_deref(), own)
                .map_err(|why| Failure { message: format!("its pod {}", why.message), ..why })?;
            let shipped = ShippedBinary::new(other.clone().unwrap_or(own.clone()), other.is_some());
            binaries.insert(wanted.into(), Arc::new(shipped.await?));
        }
        Ok(Arc::clone(&binaries[wanted]))
    }
}
