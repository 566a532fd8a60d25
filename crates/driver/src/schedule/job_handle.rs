//! How a task waits for its job, and what it receives when the job ends.

use playbook_protocol::{Failure, JobId, Outcome, Usage};
use tokio::sync::mpsc;

use super::artifacts::Collector;

/// What a job has reported apart from its outcome.
#[derive(Default)]
pub struct JobReport {
    /// The ids of the images that the job has used or built.
    pub images: String,
    pub usage: Option<Box<Usage>>,
    /// The job's stdout, if its output is captured rather than shown.
    pub stdout: Vec<u8>,
    /// The job's stderr, if its output is captured rather than shown.
    pub stderr: Vec<u8>,
    pub artifacts: Option<Collector>,
}

/// How a job has ended.
pub struct JobEnd {
    pub outcome: Outcome,
    pub report: JobReport,
}

impl JobEnd {
    /// The end of a job that has reported nothing.
    pub fn failed(failure: Failure) -> Self {
        Self { outcome: Err(failure), report: JobReport::default() }
    }
}

/// A handle for waiting on a job that has started.
pub struct JobHandle {
    pub id: JobId,
    pub(super) updates: mpsc::UnboundedReceiver<Option<JobEnd>>,
}

impl JobHandle {
    /// Waits for the job to end. Returns `None` if it becomes ready in the background first.
    pub async fn next(&mut self) -> Option<JobEnd> {
        self.updates
            .recv()
            .await
            .unwrap_or_else(|| Some(JobEnd::failed(Failure::system("the agent is gone"))))
    }

    pub async fn end(mut self) -> JobEnd {
        loop {
            if let Some(end) = self.next().await {
                return end;
            }
        }
    }
}
