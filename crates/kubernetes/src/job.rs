//! A Job in the cluster, from its creation to its deletion.
//!
//! A Job's `activeDeadlineSeconds` is a lease, which the driver renews. So a Job whose driver was
//! killed ends even if its pod has never started, and `ttlSecondsAfterFinished` then removes it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use hyper::Method;
use kube::api::AttachedProcess;
use playbook_protocol::{Container, Failure, JobEvent, Kubernetes, Level};
use playbook_system::channel::JobLink;
use playbook_system::random;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::api::{ApiError, Backoff, Namespace, PodView, Subscription};
use crate::causes::{self, Pulls};
use crate::services::ServiceStarts;

/// How much of a step's name goes into a Job's, which may have 63 characters.
const MAX_STEP_NAME: usize = 30;
/// What a lease has beyond twice the patience, for a slow server or another clock.
const LEASE_MARGIN: Duration = Duration::from_secs(30);
/// How long a pod's state may stay the same before the events are asked why.
const QUIET_WAIT: Duration = Duration::from_secs(2);
/// How long the cluster may take to report why a container has ended.
const REPORT_TIMEOUT: Duration = Duration::from_mins(1);
/// How long a deletion is tried while the server is away, and how long after a second interrupt.
const DELETE_TIMEOUT: Duration = Duration::from_secs(30);
const KILLED_DELETE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct KubeJob {
    pub name: String,
    /// How long the pod goes on without a connection to the driver.
    pub patience: Duration,
    namespace: Arc<Namespace>,
    subscription: Subscription,
    /// The wall clock, unlike `Instant`, goes on while a laptop sleeps.
    began: SystemTime,
    /// Whether a request to create the Job has been sent, and has not been refused.
    may_exist: AtomicBool,
}

impl KubeJob {
    pub fn new(step: &str, patience: Duration, namespace: Arc<Namespace>) -> Self {
        let prefix = Kubernetes::OWN_PREFIX;
        let step = step.strip_prefix(prefix).unwrap_or(step).to_lowercase();
        let words =
            step.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let mut step = words.collect::<Vec<_>>().join("-");
        step.truncate(MAX_STEP_NAME);
        let name = format!("{prefix}-{step}-{:012x}", random::number() >> 16);
        let subscription = namespace.pods.subscribe(&name);
        Self {
            name,
            patience,
            namespace,
            subscription,
            began: SystemTime::now(),
            may_exist: false.into(),
        }
    }

    pub fn view(&self) -> watch::Receiver<PodView> {
        self.subscription.view.clone()
    }

    fn pod_name(&self) -> Option<String> {
        self.subscription.view.borrow().pod.as_ref()?.metadata.name.clone()
    }

    /// Says where the pod runs.
    pub fn place(&self) -> String {
        let view = self.subscription.view.borrow().clone();
        let node =
            view.pod.and_then(|pod| pod.spec.as_ref()?.node_name.clone()).unwrap_or_default();
        format!("The pod {} runs on {node}", self.pod_name().unwrap_or_default())
    }

    /// The `activeDeadlineSeconds` that outlasts any absence that the pod would wait for.
    fn lease_seconds(&self) -> u64 {
        (self.began.elapsed().unwrap_or_default() + self.patience * 2 + LEASE_MARGIN).as_secs()
    }

    /// Creates the Job, and waits if a quota of Jobs is used up. A signal never cuts off a request,
    /// which could then arrive after the deletion.
    pub async fn create(&self, mut manifest: Value, link: &JobLink) -> Result<(), Failure> {
        let client = &self.namespace.client;
        let mut backoff = Backoff::default();
        let mut answered = Instant::now();
        let mut is_reported = false;
        loop {
            let was_sent = self.may_exist.swap(true, Relaxed);
            manifest["spec"]["activeDeadlineSeconds"] = self.lease_seconds().into();
            let request =
                Box::pin(client.send(Method::POST, "jobs?fieldValidation=Strict", &manifest));
            let Err(error) =
                link.until_killed().unless_signalled(async { Ok(request.await) }).await?
            else {
                return Ok(());
            };
            if matches!(error, ApiError::Refused(..500, _)) {
                self.may_exist.store(was_sent, Relaxed);
            }
            if causes::is_existing(&error) {
                // The answer to an earlier attempt was lost.
                return Ok(());
            } else if let Some(quota) = causes::exceeded_quota(&error.to_string()) {
                answered = Instant::now();
                if !std::mem::replace(&mut is_reported, true) {
                    link.emit(JobEvent::Situation(format!("It waits at the quota {quota}")));
                }
            } else if !error.is_passing() || answered.elapsed() > self.patience {
                return Err(client.failure("create its Job", &error));
            }
            link.unless_signalled(backoff.pause().map(Ok)).await?;
        }
    }

    pub fn may_exist(&self) -> bool {
        self.may_exist.load(Relaxed)
    }

    async fn renew(&self) -> Result<(), ApiError> {
        let patch = json!({"spec": {"activeDeadlineSeconds": self.lease_seconds()}});
        self.send(Method::PATCH, &patch).await.map(drop)
    }

    async fn send(&self, method: Method, body: &Value) -> Result<String, ApiError> {
        self.namespace.client.send(method, &format!("jobs/{}", self.name), body).await
    }

    /// Renews the lease for as long as the future is polled. Resolves only if that is impossible.
    pub async fn hold_lease(&self) -> Failure {
        let client = &self.namespace.client;
        // A missing right must show now, and not hours into the step.
        let first = self.namespace.may_renew.get_or_try_init(|| self.renew()).await;
        if let Err(error @ ApiError::Refused(403, _)) = first {
            return client.failure("move its Job's deadline", &error);
        }
        let mut renewed = Instant::now();
        loop {
            tokio::time::sleep(self.patience / 2).await;
            let mut backoff = Backoff::default();
            while let Err(error) = self.renew().await {
                if matches!(error, ApiError::Refused(404, _)) {
                    return causes::deleted("Job");
                } else if renewed.elapsed() > self.patience * 2 + LEASE_MARGIN {
                    return self.lost(&error.to_string());
                }
                backoff.pause().await;
            }
            renewed = Instant::now();
        }
    }

    /// Waits until the container `name` runs, and says why it does not. `container` is the step's.
    pub async fn wait_for(
        &self,
        name: &str,
        container: &Container,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let mut views = self.view();
        let mut pulls = Pulls::default();
        let mut services = ServiceStarts::default();
        let mut said = String::new();
        let mut changed = Instant::now();
        loop {
            let view = views.borrow_and_update().clone();
            if causes::has_ended(&view, name) {
                return Err(self.explain_end().await);
            } else if causes::is_running(&view, name) {
                return Ok(());
            }
            services.check(&view, container, self).await?;
            let mut why = pulls.check(&view)?.or_else(|| causes::unschedulable(&view));
            if why.is_none() && changed.elapsed() >= QUIET_WAIT {
                why = self.warning(changed.elapsed(), link).await?;
            }
            if let Some(why) = why.filter(|why| *why != said) {
                link.emit(JobEvent::Situation(why.clone()));
                said = why;
            }
            if tokio::time::timeout(QUIET_WAIT, views.changed()).await.is_ok() {
                changed = Instant::now();
            }
        }
    }

    /// Why the pod is missing or does not start, if the cluster has warned of something.
    async fn warning(&self, waited: Duration, link: &JobLink) -> Result<Option<String>, Failure> {
        let Namespace { warnings, client, .. } = &*self.namespace;
        let pod = self.pod_name();
        let warning = match warnings.about(pod.as_ref().unwrap_or(&self.name), waited, client).await
        {
            Ok(warning) => warning,
            Err(error) => {
                if !error.is_passing() && link.run().is_first_warning("Kubernetes events") {
                    link.log(Level::Warn, format!("Why a pod waits cannot be told: {error}"));
                }
                None
            }
        };
        match warning {
            // The pod may have come while the events were read.
            _ if pod != self.pod_name() => Ok(None),
            Some(warning) if pod.is_none() => causes::no_pod(&warning.message).map(Some),
            Some(warning) => Ok(causes::pod_warning(&warning.reason, &warning.message)),
            None => Ok((pod.is_none() && waited > QUIET_WAIT * 5)
                .then(|| format!("The Job {} waits for the cluster to make its pod", self.name))),
        }
    }

    pub async fn exec(
        &self,
        container: &str,
        words: &[String],
    ) -> Result<AttachedProcess, ApiError> {
        self.namespace.client.exec(&self.pod_name().unwrap_or_default(), container, words).await
    }

    /// The last lines that a container has printed.
    pub async fn log(&self, container: &str) -> Result<String, ApiError> {
        let pod = self.pod_name().unwrap_or_default();
        let path = format!("pods/{pod}/log?container={container}&tailLines=40&limitBytes=16384");
        self.namespace.client.send(Method::GET, &path, &Value::Null).await
    }

    /// Why the pod has ended before its time. Waits until the cluster has said so.
    pub async fn explain_end(&self) -> Failure {
        let mut view = self.view();
        let reported = view.wait_for(|view| causes::end(view).is_some());
        let _ = tokio::time::timeout(REPORT_TIMEOUT, reported).await;
        let view = view.borrow().clone();
        // A Job's controller deletes the pod at the Job's deadline, and only the Job says so.
        if causes::is_deleted(&view)
            && let Ok(job) = self.send(Method::GET, &Value::Null).await
            && let Some(failure) = causes::of_job(&job)
        {
            return failure;
        }
        causes::end(&view).unwrap_or_else(|| Failure::system("the agent in its pod has ended"))
    }

    /// The failure for a connection that has not come back in time.
    pub fn lost(&self, why: &str) -> Failure {
        let patience = humantime::format_duration(self.patience);
        Failure::system(format!("the connection to its pod has been lost for {patience}: {why}"))
            .hint(causes::RECONNECT_HINT)
    }

    pub async fn delete(&self, link: &JobLink) {
        let options = json!({"propagationPolicy": "Background"});
        let mut why = "the server does not answer".to_owned();
        let attempts = async {
            let mut backoff = Backoff::default();
            loop {
                match self.send(Method::DELETE, &options).await {
                    Ok(_) | Err(ApiError::Refused(404, _)) => return true,
                    Err(error) => {
                        why = error.to_string();
                        if !error.is_passing() {
                            return false;
                        }
                    }
                }
                backoff.pause().await;
            }
        };
        let killed = async {
            link.until_killed().signal_after(None).await;
            tokio::time::sleep(KILLED_DELETE_TIMEOUT).await;
        };
        let is_deleted = tokio::select! {
            is_deleted = tokio::time::timeout(DELETE_TIMEOUT, attempts) => is_deleted == Ok(true),
            () = killed => false,
        };
        if !is_deleted {
            let message =
                format!("The Job {} is not deleted, and ends by itself: {why}", self.name);
            link.log(Level::Warn, message);
        }
    }
}
