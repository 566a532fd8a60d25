//! How an agent holds jobs to the policy of its own machine, which the driver cannot know.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::BoxFuture;
use playbook_protocol::{AgentMessage, Failure, Job, JobEvent, JobId, Mount, MountReview};

pub trait AgentPolicy: Send + Sync {
    /// Called for each job before it starts. Returns the job with its defaults shrunk to fit.
    fn admit(&self, job: Job) -> Result<Job, Failure>;

    /// Called after `admit`, before the job does anything. Fails if an admission plugin denies the
    /// job. A build is judged again with the `images` of its review.
    fn judge<'a>(
        &'a self,
        job: &'a Job,
        images: Option<&'a [String]>,
    ) -> BoxFuture<'a, Result<(), Failure>>;

    /// Called once the driver has `allowed` the mounts of `asked`. Returns the mounts that this
    /// policy allows too.
    fn review(
        &self,
        asked: MountReview,
        allowed: Vec<Mount>,
    ) -> BoxFuture<'_, Result<Vec<Mount>, Failure>>;
}

/// The mount reviews that were sent to the driver, and still await a verdict.
#[derive(Clone, Default)]
pub(super) struct OpenReviews(Arc<Mutex<HashMap<JobId, MountReview>>>);

impl OpenReviews {
    pub fn record(&self, message: &AgentMessage) {
        if let JobEvent::Review(review) = &message.event {
            self.0
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .insert(message.job, (**review).clone());
        }
    }

    pub fn take(&self, job: JobId) -> MountReview {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).remove(&job).unwrap_or_default()
    }
}
