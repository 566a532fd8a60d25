//! Runs one job in a pod of its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use playbook_agent::backends::node::{enter_queue, leave_queue};
use playbook_agent::container::environment;
use playbook_agent::container::job_adapter::equip_action;
use playbook_protocol::{
    Action, AgentRequest, Container, Failure, Job, JobEvent, Kubernetes, Outcome, Query, User,
    Value,
};
use playbook_system::channel::JobLink;

use crate::api::{Backoff, Namespace};
use crate::environments::ReadyPod;
use crate::files::{Layout, Snapshot, Workspaces};
use crate::in_pod::PodRole;
use crate::install::{InstallError, Installer, ShippedBinary};
use crate::job::KubeJob;
use crate::manifest::{self, user};
use crate::relay::Wire;
use crate::session::Session;
use crate::store::{Store, Stores};
use crate::{INSTALL_CONTAINER, causes, images, services};

const STEP: &str = Kubernetes::STEP_CONTAINER;

/// By default a pod waits for its driver for this many heartbeats, which is 10 minutes.
const PATIENCE_IN_HEARTBEATS: u32 = 120;
const MIN_PATIENCE: Duration = Duration::from_secs(1);

/// All that one job needs to get a pod.
pub struct Task<'a> {
    pub hop: &'a Kubernetes,
    pub container: &'a Container,
    pub namespace: Arc<Namespace>,
    pub binary: Arc<ShippedBinary>,
    pub layout: Layout,
    pub workspaces: &'a Workspaces,
    pub stores: &'a Stores,
    pub link: &'a JobLink,
}

/// Whether `job` only asks which images its pod gets.
pub fn only_identifies(job: &Job) -> bool {
    matches!(job.action, Action::Query(Query::IdentifyImages))
}

impl Task<'_> {
    /// Whether an init container takes the binary and the workspace, since the step's own container
    /// has no shell, or starts after a service that needs the workspace.
    pub fn has_install_container(&self) -> bool {
        let mut services = self.container.services.iter();
        self.hop.helper_image.is_some() || services.any(|it| it.container.workspace.is_some())
    }

    pub async fn run(&self, job: Job) -> Outcome {
        let link = self.link;
        let usual = || (link.run().heartbeat() * PATIENCE_IN_HEARTBEATS).max(MIN_PATIENCE);
        let patience = self.hop.reconnect_timeout.unwrap_or_else(usual);
        let kube_job =
            Arc::new(KubeJob::new(&self.hop.name, patience, Arc::clone(&self.namespace)));
        let requests = (!only_identifies(&job)).then_some(job.process.resources);
        let manifest = manifest::build(self, &kube_job, requests)?;
        enter_queue(&job, link);
        let outcome = match Box::pin(kube_job.create(manifest, link)).await {
            Ok(()) => tokio::select! {
                outcome = Box::pin(self.run_in(&kube_job, job)) => outcome,
                failure = kube_job.hold_lease() => Err(failure),
            },
            Err(failure) if !kube_job.may_exist() => return Err(failure),
            Err(failure) => Err(failure),
        };
        link.emit(JobEvent::Ended);
        kube_job.delete(link).await;
        outcome
    }

    async fn run_in(&self, kube_job: &Arc<KubeJob>, mut job: Job) -> Outcome {
        let link = self.link;
        let start = Box::pin(self.start(kube_job, only_identifies(&job)));
        let Some((session, snapshot, store)) = link.unless_signalled(start).await? else {
            return Ok(Value::Null);
        };
        leave_queue(&job, link).await?;
        self.adapt(&mut job)?;
        let pod = ReadyPod { task: self, session: &session, store: &store };
        let mut outcome = Box::pin(pod.run(job)).await;
        link.emit(JobEvent::Ended);
        if session.is_usable() {
            session.peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await;
        }
        // A step that has failed or was stopped keeps its files too, as in any other place.
        if self.layout.has_returns() && (outcome.is_ok() || session.is_usable()) {
            let download =
                self.workspaces.download(&self.layout, &snapshot, outcome.is_ok(), &session, link);
            if let Err(failure) = link.until_killed().unless_signalled(Box::pin(download)).await {
                let message = format!("its files cannot be brought back: {}", failure.message);
                outcome = match outcome {
                    Ok(_) => Err(Failure { message, ..failure }),
                    Err(own) => Err(own.hint(message)),
                };
            }
        }
        if link.signal().is_none() {
            services::report_exits(&mut outcome, self.container, kube_job, link).await;
        }
        session.peer.hang_up().await;
        outcome
    }

    /// Waits for the pod, and prepares it for the step. Returns `None` if `only_identifies`.
    async fn start(
        &self,
        kube_job: &Arc<KubeJob>,
        only_identifies: bool,
    ) -> Result<Option<(Session, Arc<Snapshot>, Store)>, Failure> {
        let link = self.link;
        let asked = Instant::now();
        let first = if self.has_install_container() { INSTALL_CONTAINER } else { STEP };
        kube_job.wait_for(first, self.container, link).await?;
        if first == STEP && only_identifies {
            self.report_images(kube_job)?;
            return Ok(None);
        }
        let owner = user::ids(&self.container.user).map(|(uid, _)| uid.to_string());
        let store = self.stores.of(self.hop, owner.as_deref().unwrap_or("image"), link).await;
        let wire = self.install(kube_job, first, &store).await?;
        let mut session =
            Session::open(kube_job, first, self.binary.join_command(), Some(wire), link);
        let snapshot = self.workspaces.snapshot(&self.layout.selection, asked, link.run()).await?;
        snapshot.upload(&self.layout, &store, &session, link).await?;
        if first != STEP {
            session.peer.hang_up().await;
            kube_job.wait_for(STEP, self.container, link).await?;
            let join = PodRole::Join.command(&self.binary.binary);
            session = Session::open(kube_job, STEP, join, None, link);
        }
        self.report_images(kube_job)?;
        if only_identifies {
            return Ok(None);
        }
        link.emit(JobEvent::Situation(kube_job.place()));
        services::await_ports(self.container, &session).await?;
        Ok(Some((session, snapshot, store)))
    }

    fn report_images(&self, kube_job: &KubeJob) -> Result<(), Failure> {
        let view = kube_job.view().borrow().clone();
        let pulled = |name: &str| Some(causes::container(&view, name)?.image_id.clone());
        self.link.emit(JobEvent::Images(images::ids(self.container, pulled).unwrap_or_default()));
        images::check_pins(self.container, pulled)
    }

    /// Installs the binary in `container`, and starts over whenever the connection breaks.
    async fn install(
        &self,
        kube_job: &KubeJob,
        container: &str,
        store: &Store,
    ) -> Result<Wire, Failure> {
        let command = self.binary.install_command(store);
        let attempts = async {
            let mut backoff = Backoff::default();
            let mut first_break = None;
            loop {
                let why = match kube_job.exec(container, &command).await {
                    Ok(process) => {
                        match Installer::new(process, &self.binary, self.link)?.install(store).await
                        {
                            Ok(wire) => return Ok(wire),
                            Err(InstallError::Failed(failure)) => return Err(failure),
                            Err(InstallError::Broken(error)) => error.to_string(),
                        }
                    }
                    Err(error) if error.is_denial() => {
                        return Err(self.namespace.client.failure("connect to its pod", &error));
                    }
                    Err(error) => error.to_string(),
                };
                if first_break.is_none() {
                    let text = format!("The connection to its pod fails ({why}); trying again");
                    self.link.emit(JobEvent::Situation(text));
                }
                if first_break.get_or_insert_with(Instant::now).elapsed() > kube_job.patience {
                    return Err(kube_job.lost(&why));
                }
                backoff.pause().await;
            }
        };
        let mut view = kube_job.view();
        let has_ended =
            async { drop(view.wait_for(|view| causes::has_ended(view, container)).await) };
        tokio::select! {
            installed = Box::pin(attempts) => return installed,
            () = has_ended => {}
        }
        Err(kube_job.explain_end().await)
    }

    /// Changes `job` for the pod's paths, user and build.
    fn adapt(&self, job: &mut Job) -> Result<(), Failure> {
        let run = self.link.run();
        // The pod's agent starts in the workspace, which is the job's folder.
        job.set_folder("".as_ref());
        // The image has no account for the caller, so programs can find a name only here.
        let name = Some(run.user()).filter(|name| name != "root").unwrap_or("nonroot".into());
        let names = ["USER", "LOGNAME"].map(|variable| (variable.into(), Some(name.clone())));
        let names = names.into_iter().filter(|_| self.container.user == User::Caller);
        let own = environment(self.container, run).into_iter();
        let own = own.map(|(name, value)| (name, Some(value)));
        job.process.variables.splice(..0, names.chain(own));
        job.process.memory_limit = self.container.options.memory;
        let withheld = job.keep.artifacts.iter_mut().flat_map(|artifacts| &mut artifacts.withheld);
        job.action.paths().chain(withheld).for_each(|path| *path = self.layout.inside(path));
        equip_action(&mut job.action, self.binary.is_foreign, run)
    }
}
