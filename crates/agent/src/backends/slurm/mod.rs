//! The Slurm back end. Slurm queues and places each job, while playbook waits and reports the job's
//! state.
//!
//! A Slurm job whose agents have started is an `Allocation`. It comes from an `srun` of its own or
//! from a job array, has one agent for each rank, and runs one task or, in a pack, many.

mod allocation;
mod array;
mod callback;
mod causes;
mod clock;
mod cluster;
mod pack;
mod partition;
mod queue;
mod ranks;
mod srun;
mod srun_job;
mod throttle;

use std::path::Path;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use playbook_protocol::{Action, Hop, HopKind, Job, JobEvent, Outcome, Slurm};
use playbook_system::channel::JobLink;

pub use self::array::job_id;
use self::cluster::Cluster;
use self::pack::Packs;
pub use self::queue::{JobState, client, comment_of, parse_states, squeue};
use super::node::{NodeImages, enter_queue, leave_queue};
use crate::backends::{Backend, own_bug};

/// Runs each job in a Slurm job.
#[derive(Default)]
pub struct SlurmBackend {
    cluster: Arc<Cluster>,
    packs: Packs,
    images: NodeImages,
}

impl Backend for SlurmBackend {
    fn kind(&self) -> HopKind {
        HopKind::Slurm
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Slurm(slurm) = hop else { return Err(own_bug()) };
            let commits = job.keep.commit.is_some() && !matches!(job.action, Action::Query(_));
            let submit = |job| Box::pin(self.submit(*slurm, job, link));
            let outcome = self.images.run("", job, link, submit).await;
            if commits {
                self.packs.renew();
            }
            outcome
        })
    }

    fn after_other_job(&self, may_have_changed_images: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if may_have_changed_images {
                self.packs.renew();
                self.images.forget().await;
            }
        })
    }

    fn close<'a>(&'a self, link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async {
            self.packs.close(link).await;
            self.cluster.close().await;
        })
    }
}

impl SlurmBackend {
    async fn submit(&self, mut slurm: Slurm, mut job: Job, link: &JobLink) -> Outcome {
        // The Slurm job starts in the job's folder, and so do its `setup` and the node's agent.
        let folder = std::mem::take(&mut job.process.folder);
        job.set_folder(Path::new(""));
        if matches!(job.action, Action::Query(_)) {
            slurm.nodes = None;
            slurm.tasks_per_node = None;
        }
        enter_queue(&job, link);
        // A background step would keep the tasks that wait for it out of its pack.
        if slurm.pack.is_some() && job.process.background.is_none() {
            return self.packs.run(&self.cluster, slurm, folder, job, link).await;
        }
        let allocation = self.cluster.allocate(&slurm, &folder, link).await?;
        let outcome = match leave_queue(&job, link).await {
            Ok(()) => allocation.run(job, link).await,
            Err(stopped) => Some(Err(stopped)),
        };
        link.emit(JobEvent::Ended);
        allocation.close(outcome, link).await
    }
}
