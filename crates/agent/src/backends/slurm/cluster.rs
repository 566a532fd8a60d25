//! What all Slurm jobs of a run share, and the choice of how each is submitted.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use playbook_protocol::{Failure, Level, Slurm};
use playbook_system::channel::JobLink;
use tokio::sync::Mutex;

use super::allocation::Allocation;
use super::array::{self, Arrays};
use super::callback::Callbacks;
use super::queue::Queue;
use super::throttle::Throttle;
use super::{srun, srun_job};
use crate::backends::node::SharedBinary;

/// From this many Slurm jobs at once, job arrays take the place of an `srun` for each. Below it
/// `srun` is better, since Slurm starts a batch job only in its next round of scheduling.
const LARGE_SWEEP: usize = 16;

#[derive(Default)]
pub struct Cluster {
    pub binary: SharedBinary,
    pub queue: Queue,
    pub throttle: Throttle,
    pub callbacks: Callbacks,
    /// Slurm gives overlapping job steps the same GPUs, so this lock lets only one run at a time.
    pub overlapping: Arc<Mutex<()>>,
    /// How many jobs wait or run under an `srun` of their own.
    sruns: AtomicUsize,
    arrays: Arrays,
}

/// Counts a job among those under `srun`, until this value is dropped.
pub struct CountedSrun(Arc<Cluster>);

impl Drop for CountedSrun {
    fn drop(&mut self) {
        self.0.sruns.fetch_sub(1, Relaxed);
    }
}

impl Cluster {
    /// Submits a Slurm job that starts in `folder`, and waits until its agents have started.
    pub async fn allocate(
        self: &Arc<Self>,
        slurm: &Slurm,
        folder: &Path,
        link: &JobLink,
    ) -> Result<Allocation, Failure> {
        if self.wants_array(slurm, link)
            && let Some(allocation) =
                Box::pin(self.arrays.allocate(self, slurm, folder, link)).await?
        {
            return Ok(allocation);
        }
        Box::pin(srun_job::allocate(self, slurm, folder, link)).await
    }

    pub fn count_srun(self: &Arc<Self>) -> CountedSrun {
        self.sruns.fetch_add(1, Relaxed);
        CountedSrun(Arc::clone(self))
    }

    /// Call this once no allocation is left.
    pub async fn close(&self) {
        self.arrays.close().await;
        self.callbacks.close().await;
    }

    fn wants_array(&self, slurm: &Slurm, link: &JobLink) -> bool {
        let is_large =
            slurm.tasks_at_once >= LARGE_SWEEP || self.sruns.load(Relaxed) >= LARGE_SWEEP;
        if !slurm.array.unwrap_or(is_large) || srun::allocation(slurm, link.run()).is_some() {
            return false;
        }
        let option = array::unfit_option(slurm).or_else(|| srun::export_variable(link.run()));
        if let Some(option) = option.filter(|_| link.run().is_first_warning("options of srun")) {
            let why = format!("`{option}` does not carry over to a job array");
            link.log(Level::Warn, format!("Each task gets an `srun` of its own, since {why}"));
        }
        option.is_none()
    }
}
