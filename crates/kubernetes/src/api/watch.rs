//! The one watch on a run's pods, from which each task follows its own.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::TryStreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ListParams, WatchEvent, WatchParams};
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{ApiClient, ApiError, Backoff, JOB_LABEL, RUN_LABEL};

/// The server ends each request after this many seconds, so a longer silence is a dead connection.
const REQUEST_SECONDS: u32 = 60;
const MAX_SILENCE: Duration = Duration::from_secs(REQUEST_SECONDS as u64 + 15);

/// The senders to the tasks, by the names of their Jobs.
type Subscribers = Arc<Mutex<HashMap<String, watch::Sender<PodView>>>>;

/// The last known state of a Job's pod.
#[derive(Clone, Default)]
pub struct PodView {
    /// `None` until the Job has a pod.
    pub pod: Option<Arc<Pod>>,
    pub is_gone: bool,
}

/// Watches until it is dropped.
pub struct PodWatch {
    subscribers: Subscribers,
    _task: JoinSet<()>,
}

/// One task's part of the watch.
pub struct Subscription {
    pub view: watch::Receiver<PodView>,
    job: String,
    subscribers: Subscribers,
}

struct Watcher {
    client: Arc<ApiClient>,
    selector: String,
    subscribers: Subscribers,
}

impl PodWatch {
    /// Fails if the cluster cannot be reached, or the account may not watch pods.
    pub async fn start(client: &Arc<ApiClient>, run: &RunContext) -> Result<Self, Failure> {
        let subscribers = Subscribers::default();
        let watcher = Watcher {
            client: Arc::clone(client),
            selector: format!("{RUN_LABEL}={}", run.id()),
            subscribers: Arc::clone(&subscribers),
        };
        let version = watcher.list().await.map_err(|error| client.failure("list pods", &error))?;
        let (opened, mut is_open) = watch::channel(None);
        let mut task = JoinSet::new();
        task.spawn(async move { watcher.run(version, &opened).await });
        let first = is_open.wait_for(Option::is_some).await.ok().and_then(|first| first.clone());
        first.unwrap_or(Ok(())).map(|()| Self { subscribers, _task: task })
    }

    /// Call this before the Job is created.
    pub fn subscribe(&self, job: &str) -> Subscription {
        let (sender, view) = watch::channel(PodView::default());
        lock(&self.subscribers).insert(job.into(), sender);
        Subscription { view, job: job.into(), subscribers: Arc::clone(&self.subscribers) }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        lock(&self.subscribers).remove(&self.job);
    }
}

impl Watcher {
    /// Watches from `version` on. `opened` gets the result of each attempt to open the watch.
    async fn run(&self, mut version: String, opened: &watch::Sender<Option<Result<(), Failure>>>) {
        let mut backoff = Backoff::default();
        loop {
            let began = tokio::time::Instant::now();
            let followed = self.follow(&mut version, || drop(opened.send(Some(Ok(()))))).await;
            if began.elapsed() > Backoff::LONGEST {
                backoff = Backoff::default();
            }
            backoff.pause().await;
            let Err(error) = followed else { continue };
            if error.is_denial() {
                let _ = opened.send(Some(Err(self.client.failure("watch pods", &error))));
            }
            // The server may have forgotten `version`, and only a list shows what was missed.
            if let Ok(current) = self.list().await {
                version = current;
            }
        }
    }

    /// Reads all pods, and returns the version to watch from.
    async fn list(&self) -> Result<String, ApiError> {
        let filter = ListParams::default().labels(&self.selector);
        let list = self.client.call(|| async { self.client.pods().list(&filter).await }).await?;
        let found: HashMap<_, _> =
            list.items.into_iter().map(|pod| (pod.metadata.uid.clone(), pod)).collect();
        for sender in lock(&self.subscribers).values() {
            let known = sender.borrow().pod.clone();
            if known.is_some_and(|pod| !found.contains_key(&pod.metadata.uid)) {
                sender.send_modify(|view| view.is_gone = true);
            }
        }
        for pod in found.into_values() {
            self.deliver(pod, false);
        }
        Ok(list.metadata.resource_version.unwrap_or_default())
    }

    /// Delivers the events of one request, and keeps the version of the last in `version`.
    async fn follow(&self, version: &mut String, on_open: impl Fn()) -> Result<(), ApiError> {
        let filter = WatchParams::default().labels(&self.selector).timeout(REQUEST_SECONDS);
        let start = version.clone();
        let open = || async { self.client.pods().watch(&filter, &start).await };
        let mut events = pin!(self.client.call(open).await?);
        on_open();
        loop {
            let event = tokio::time::timeout(MAX_SILENCE, events.try_next()).await;
            let (pod, is_gone) =
                match event.map_err(|_| ApiError::Unreachable("silence".into()))?? {
                    Some(WatchEvent::Added(pod) | WatchEvent::Modified(pod)) => (pod, false),
                    Some(WatchEvent::Deleted(pod)) => (pod, true),
                    Some(WatchEvent::Bookmark(mark)) => {
                        *version = mark.metadata.resource_version;
                        continue;
                    }
                    Some(WatchEvent::Error(status)) => {
                        return Err(ApiError::Refused(status.code, status.message));
                    }
                    None => return Ok(()),
                };
            version.clone_from(pod.metadata.resource_version.as_ref().unwrap_or(&start));
            self.deliver(pod, is_gone);
        }
    }

    fn deliver(&self, mut pod: Pod, is_gone: bool) {
        let subscribers = lock(&self.subscribers);
        let job = pod.metadata.labels.as_ref().and_then(|labels| labels.get(JOB_LABEL));
        let Some(sender) = job.and_then(|job| subscribers.get(job)) else { return };
        // A task follows its first pod, even if a controller makes another.
        if sender.borrow().pod.as_ref().is_some_and(|own| own.metadata.uid != pod.metadata.uid) {
            return;
        }
        pod.metadata.managed_fields = None;
        sender.send_replace(PodView { pod: Some(Arc::new(pod)), is_gone });
    }
}
