//! How a task waits for its job, and what it receives when the job ends.

use std::path::PathBuf;
use std::sync::Arc;

use playbook_protocol::{Failure, JobId, Outcome, Usage, Value};
use tokio::sync::mpsc;

use super::artifacts::Collector;
use super::transcript::Transcriber;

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
    /// The folders among the artifacts, which may be empty ones.
    pub artifact_folders: Vec<PathBuf>,
    /// The job's masked output and its metrics, if `Jobs::transcribe` has asked for them.
    pub transcript: Transcriber,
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

/// What a task learns of its job.
#[expect(clippy::large_enum_variant, reason = "nearly every update is an end")]
pub enum JobUpdate {
    /// The job is ready in the background.
    Ready,
    /// The job has sent `JobEvent::Blocked`.
    Blocked,
    /// The job waits for `Jobs::proceed`.
    Unblocked,
    /// The step's own code starts. Only a job that is watched sends this.
    Started,
    /// A masked line of the job's metrics. Only a job that is watched sends this.
    Metrics(Arc<Value>),
    /// A line of the job's metrics is left out. Only a job that is watched sends this.
    LostMetrics,
    Ended(JobEnd),
}

/// A handle for waiting on a job that has started.
pub struct JobHandle {
    pub id: JobId,
    pub(super) updates: mpsc::UnboundedReceiver<JobUpdate>,
}

impl JobHandle {
    /// Waits for the next update. The call is safe to cancel.
    pub async fn update(&mut self) -> JobUpdate {
        let gone = || JobUpdate::Ended(JobEnd::failed(Failure::system("the agent is gone")));
        self.updates.recv().await.unwrap_or_else(gone)
    }

    /// How many updates have yet to be taken.
    pub fn backlog(&self) -> usize {
        self.updates.len()
    }

    /// Waits for the job to end. Returns `None` after any other update.
    pub async fn next(&mut self) -> Option<JobEnd> {
        if let JobUpdate::Ended(end) = self.update().await { Some(end) } else { None }
    }

    pub async fn end(mut self) -> JobEnd {
        self.wait().await
    }

    /// Waits for the job to end, and drops the other updates.
    pub async fn wait(&mut self) -> JobEnd {
        loop {
            if let Some(end) = self.next().await {
                return end;
            }
        }
    }
}
