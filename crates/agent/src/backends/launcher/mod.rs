//! The launcher back end. A plugin submits a script to a scheduler, and the script starts a relay.

mod calls;
mod queued_job;
mod session;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use playbook_protocol::{Failure, Hop, HopKind, Job, Launch, Outcome};
use playbook_system::channel::JobLink;
use tokio::sync::{Mutex, Semaphore};

use self::calls::Calls;
use self::queued_job::QueuedJob;
use self::session::SessionEnd;
use super::node::{NodeImages, SharedBinary, enter_queue, leave_queue};
use super::relay::{JobFolder, Listener, Start};
use super::{Backend, own_bug};

/// How many submissions and questions the schedulers get at once.
const MAX_CALLS: usize = 8;

/// A hop's `address` and `ports`.
type ListenerKey = (Option<String>, Option<RangeInclusive<u16>>);

/// Runs each job in a job of the scheduler that the hop's plugin drives.
pub struct LauncherBackend {
    binary: SharedBinary,
    images: NodeImages,
    listeners: Mutex<HashMap<ListenerKey, Arc<Listener>>>,
    turns: Semaphore,
}

impl Default for LauncherBackend {
    fn default() -> Self {
        Self {
            binary: SharedBinary::default(),
            images: NodeImages::default(),
            listeners: Mutex::default(),
            turns: Semaphore::new(MAX_CALLS),
        }
    }
}

impl Backend for LauncherBackend {
    fn kind(&self) -> HopKind {
        HopKind::Launch
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Launch(launch) = hop else { return Err(own_bug()) };
            let submit = |job| Box::pin(self.run_in_job(&launch, job, link));
            let outcome = self.images.run(&launch.launcher, job, link, submit).await;
            if link.signal().is_some() { Err(Failure::step("it was stopped")) } else { outcome }
        })
    }

    fn after_other_job(&self, may_have_changed_images: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if may_have_changed_images {
                self.images.forget().await;
            }
        })
    }

    fn close<'a>(&'a self, _: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async { self.listeners.lock().await.clear() })
    }
}

impl LauncherBackend {
    async fn run_in_job(&self, launch: &Launch, mut job: Job, link: &JobLink) -> Outcome {
        let plugin = launch.plugin.clone().ok_or_else(own_bug)?;
        let start = self.start(launch, &mut job, link).await?;
        let listener = link.unless_signalled(self.listener(launch, link)).await?;
        let (ticket, connection) = listener.expect_job()?;
        let folder = JobFolder::create(link.run())?;
        folder.write_ticket(JobFolder::TICKET, &ticket)?;
        folder.write(JobFolder::LOG, &[])?;
        let flags = folder.relay_flags(JobFolder::TICKET)?;
        folder.write_script(&self.binary.command(&flags, link).await?)?;

        let calls = Calls::new(plugin, folder.path().into(), &self.turns, link);
        enter_queue(&job, link);
        let mut queued = QueuedJob::submit(launch, folder, calls, link).await?;
        let arrival = async {
            let stream = tokio::select! {
                biased;
                stream = connection => stream.map_err(|_| own_bug())?,
                failure = queued.watch() => return Err(failure),
            };
            leave_queue(&job, link).await.map(|()| stream)
        };
        let outcome = match link.unless_signalled(arrival).await {
            Ok(stream) => {
                queued.folder.may_be_queued = false;
                match session::run(stream, start, &queued.id, job, link).await {
                    SessionEnd::Finished(outcome) if link.signal().is_none() => return outcome,
                    SessionEnd::Finished(outcome) => outcome,
                    SessionEnd::Lost => {
                        link.unless_signalled(async { Err(queued.explain_loss().await) }).await
                    }
                }
            }
            Err(failure) => Err(failure),
        };
        queued.cancel().await;
        outcome
    }

    /// Describes how the agent is to start. The agent starts in the job's folder, so `job` no longer
    /// needs one.
    async fn start(
        &self,
        launch: &Launch,
        job: &mut Job,
        link: &JobLink,
    ) -> Result<Start, Failure> {
        let folder = std::mem::take(&mut job.process.folder);
        job.set_folder(Path::new(""));
        let agent = self.binary.command("--far", link).await?;
        Ok(Start::new(launch.setup.as_deref(), &agent, &folder, &link.run().command("sh"))?)
    }

    async fn listener(&self, launch: &Launch, link: &JobLink) -> Result<Arc<Listener>, Failure> {
        let key = (launch.address.clone(), launch.ports.clone());
        let mut listeners = self.listeners.lock().await;
        if let Some(listener) = listeners.get(&key) {
            return Ok(Arc::clone(listener));
        }
        JobFolder::remove_old(link.run());
        let listener = Listener::open(launch.address.as_deref(), launch.ports.clone()).await;
        let listener = listener.map_err(|failure| {
            failure
                .hint("under `remote`, `address` must be this machine's, and one of `ports` free")
        })?;
        Ok(Arc::clone(listeners.entry(key).or_insert(Arc::new(listener))))
    }
}
