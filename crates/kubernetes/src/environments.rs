//! Environments in pods. The step's own pod makes its environment, unless a claim holds that from an
//! earlier pod.

use std::path::PathBuf;
use std::time::Instant;

use futures_util::future::BoxFuture;
use playbook_agent::container::OWN_FOLDER;
use playbook_agent::container::environments::{EnvironmentEngine, Environments, SETTINGS, TARGET};
use playbook_protocol::{
    Action, Container, Digest, EnvironmentAccess, Failure, Job, Outcome, Query,
};
use playbook_system::channel::JobLink;

use crate::files::{self, Layout};
use crate::session::Session;
use crate::store::Store;
use crate::task::Task;

/// The place of this machine's root certificates, since a step cannot write to its image's `/etc`.
const ROOTS: &str = "/.playbook/tools/roots.pem";

/// A pod that is ready for jobs.
pub struct ReadyPod<'a> {
    pub task: &'a Task<'a>,
    pub session: &'a Session,
    pub store: &'a Store,
}

impl ReadyPod<'_> {
    /// Runs `job`, after making its environment if it has one.
    pub async fn run(&self, mut job: Job) -> Outcome {
        let Task { container, link, .. } = self.task;
        let environments = Environments::default();
        if let Action::Query(Query::Environment(request)) = &job.action {
            return Box::pin(environments.answer(self, container, request, &job.process, link))
                .await;
        }
        Box::pin(environments.provide(self, container, &mut job, link)).await?;
        self.session.run(job, link).await
    }

    /// An environment refers to its image's Python, and building a package runs its code. So neither
    /// images nor projects share a folder.
    fn root(&self) -> PathBuf {
        let Some(claim) = self.store.claim.as_ref().filter(|claim| claim.is_usable()) else {
            return TARGET.into();
        };
        let key = format!("{} {}", self.task.link.images(), self.task.layout.base.display());
        let name = Digest::of(key.as_bytes()).to_string();
        format!("{}/environments/{name:.16}", claim.folder).into()
    }

    /// Runs the query `job` with copies of the files that `container` would mount. The user's
    /// settings may hold credentials, so they reach no claim, and are gone before the step runs.
    async fn ask(&self, container: &Container, mut job: Job) -> Outcome {
        let Task { link, workspaces, .. } = self.task;
        if let Action::Query(Query::Environment(request)) = &mut job.action {
            request.root = Some(self.root());
        }
        let mounts = match &container.environments {
            EnvironmentAccess::Write(mounts) => &mounts[..],
            EnvironmentAccess::None | EnvironmentAccess::Read => &[],
        };
        let mut settings = Vec::new();
        for mount in mounts {
            let mut place = mount.target.as_str();
            if place.starts_with(SETTINGS) {
                files::write(place.into(), fs_err::read(&mount.source)?, self.session).await?;
                settings.push(place.into());
                continue;
            }
            if !place.starts_with(OWN_FOLDER) {
                place = ROOTS;
                job.process.variables.insert(0, ("SSL_CERT_FILE".into(), Some(ROOTS.into())));
            }
            let layout = Layout::of_file(mount.source.as_ref(), place.as_ref());
            let snapshot =
                workspaces.snapshot(&layout.selection, Instant::now(), link.run()).await?;
            let upload = snapshot.upload(&layout, self.store, self.session, link);
            link.unless_signalled(Box::pin(upload)).await?;
        }
        let outcome = self.session.run(job, link).await;
        for place in settings.into_iter().filter(|_| self.session.is_usable()) {
            files::remove(place, self.session).await?;
        }
        outcome
    }
}

impl EnvironmentEngine for ReadyPod<'_> {
    fn image_id<'a>(
        &'a self,
        _: &'a Container,
        link: &'a JobLink,
    ) -> BoxFuture<'a, Result<String, Failure>> {
        Box::pin(async { Ok(link.images()) })
    }

    fn run_alone<'a>(
        &'a self,
        container: &'a Container,
        job: Job,
        _: &'a JobLink,
    ) -> BoxFuture<'a, Outcome> {
        Box::pin(self.ask(container, job))
    }
}
