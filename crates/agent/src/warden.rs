//! How an agent holds jobs to the policy of its own machine, which the driver cannot know.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::BoxFuture;
use playbook_protocol::{AgentMessage, Failure, Job, JobEvent, JobId, Mount, MountReview};

pub trait AgentPolicy: Send + Sync {
    /// Called for each job before it starts. Returns the job with its defaults shrunk to fit.
    fn admit(&self, job: Job) -> Result<Job, Failure>;

    /// Called once the driver has `allowed` the mounts of `asked`. Returns those that may be made.
    fn review(
        &self,
        asked: MountReview,
        allowed: Vec<Mount>,
    ) -> BoxFuture<'_, Result<Vec<Mount>, Failure>>;
}

/// The reviews that have gone to the driver, and whose verdicts have yet to come back.
#[derive(Clone, Default)]
pub(super) struct OpenReviews(Arc<Mutex<HashMap<JobId, MountReview>>>);

impl OpenReviews {
    pub fn note(&self, report: &AgentMessage) {
        if let JobEvent::Review(review) = &report.event {
            self.0
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .insert(report.job, (**review).clone());
        }
    }

    pub fn take(&self, job: JobId) -> MountReview {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).remove(&job).unwrap_or_default()
    }
}
