//! What the back ends of clusters have in common: how an agent starts on a node, and the images
//! that the nodes have.

use std::collections::HashMap;
use std::path::PathBuf;

use futures_util::FutureExt;
use playbook_protocol::{Action, Container, Failure, Job, JobEvent, Outcome, Query, Value};
use playbook_system::channel::JobLink;
use playbook_system::sync::blocking;
use tokio::sync::{Mutex, OnceCell};

use super::binary::Binary;

/// A copy of playbook's binary in the cache folder, which the nodes share.
#[derive(Default)]
pub struct SharedBinary(OnceCell<(Binary, PathBuf)>);

impl SharedBinary {
    /// The shell command that starts an agent with `flags` on a node. The first call makes the
    /// copy.
    pub async fn command(&self, flags: &str, link: &JobLink) -> Result<String, Failure> {
        let install = || {
            let run = link.run().clone();
            blocking(move || {
                Ok(Binary::own(&run)
                    .and_then(|own| own.copy_to_cache(&run).map(|folder| (own, folder))))
            })
        };
        let (binary, folder) =
            link.unless_signalled(self.0.get_or_try_init(async || install().await?)).await?;
        binary.launch_command(folder, flags)
    }
}

/// The arguments with which `/bin/sh` runs a script that follows them: in bash, if the node has it.
pub const SHELL_ARGUMENTS: [&str; 2] =
    ["-c", r#"command -v bash >/dev/null && exec bash -c "$0"; eval "$0""#];

/// The shell commands that run a step's `setup`, which must neither read nor write the agent's
/// channel. Empty without a `setup`.
pub fn setup_script(setup: Option<&str>) -> String {
    // Only a login shell has `module`, unless it was exported.
    let profile = "command -v module >/dev/null || { own=$PATH; \
        . /etc/profile >/dev/null 2>&1 </dev/null; PATH=$own:$PATH; }";
    let script = setup.map(|setup| {
        format!(
            "{profile}\nstart=$PWD; set -e; {{ :\n{setup}\n}} </dev/null >&2; set +e; cd \"$start\""
        )
    });
    script.unwrap_or_default()
}

/// The ids of images by their names. Each lookup costs a job in the cluster's queue.
#[derive(Default)]
pub struct NodeImages(Mutex<HashMap<Vec<String>, String>>);

impl NodeImages {
    /// Passes `job` to `submit`, unless the job only asks for ids that are known already. `cluster`
    /// tells apart the clusters of one back end.
    pub async fn run<F: Future<Output = Outcome>>(
        &self,
        cluster: &str,
        job: Job,
        link: &JobLink,
        submit: impl FnOnce(Job) -> F,
    ) -> Outcome {
        let commits = job.keep.commit.is_some();
        if commits || !matches!(job.action, Action::Query(Query::IdentifyImages)) {
            let outcome = submit(job).await;
            if commits {
                self.forget().await;
            }
            return outcome;
        }
        let containers = job.route.container().into_iter().flat_map(Container::with_services);
        let names: Vec<_> = containers
            .map(|container| {
                format!("{:?}", (cluster, &container.image, &container.platform, &container.host))
            })
            .collect();
        let mut images = self.0.lock().await;
        if !images.contains_key(&names) {
            submit(job).await?;
            images.insert(names.clone(), link.images());
        }
        link.emit(JobEvent::Images(images[&names].clone()));
        Ok(Value::Null)
    }

    /// Clears the ids. Call this when a step may have changed an image.
    pub async fn forget(&self) {
        self.0.lock().await.clear();
    }
}

/// Tells the driver that `job` is about to wait in a cluster's queue. If the run halts meanwhile,
/// the driver stops the job. Call `leave_queue` before the job starts.
pub fn enter_queue(job: &Job, link: &JobLink) {
    if !matches!(job.action, Action::Query(_)) {
        link.emit(JobEvent::Blocked);
    }
}

/// Asks the driver whether `job`, which has got its place, is still to start.
pub async fn leave_queue(job: &Job, link: &JobLink) -> Result<(), Failure> {
    if matches!(job.action, Action::Query(_)) {
        return Ok(());
    }
    link.emit(JobEvent::Unblocked);
    link.unless_signalled(link.proceed().map(Ok)).await
}
