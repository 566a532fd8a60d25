//! Stops a step that runs past its `timeout`, or never gets ready.

use std::future::pending;
use std::time::Duration;

use playbook_protocol::{Failure, Job, Outcome, ProcessOptions, Signal};
use playbook_system::channel::{JobControls, JobLink};

use crate::actions;

/// The time limits that this agent enforces for one job.
#[derive(Default)]
pub struct Deadlines {
    timeout: Option<Duration>,
    /// Whether a policy applies, which may be what has set `timeout`.
    has_policy: bool,
    /// The process options of a background step that runs on this machine and has a `ready`.
    readiness: Option<Box<ProcessOptions>>,
}

impl Deadlines {
    pub fn take_from(job: &mut Job) -> Self {
        let has_check =
            job.process.background.as_ref().is_some_and(|background| background.ready.is_some());
        let readiness = (has_check && job.route.is_empty()).then(|| job.process.clone().into());
        Self { timeout: job.timeout.take(), has_policy: !job.policy_files.is_empty(), readiness }
    }

    /// Resolves when a deadline is missed. Time counts from the start of the step's own code, so a
    /// pull or a wait for a GPU is left out.
    async fn missed(&self, link: &JobLink) -> Failure {
        link.started().await;
        let late = async {
            let Some(timeout) = self.timeout else { return pending().await };
            if tokio::time::timeout(timeout, link.ended()).await.is_ok() {
                return pending().await;
            }
            Failure::step(format!("it timed out after {}", humantime::format_duration(timeout)))
                .hint(if self.has_policy {
                    "for more time, raise its `timeout`, \
                     up to any limit that `playbook policy show` prints where the step runs"
                } else {
                    "for more time, raise its `timeout`"
                })
        };
        let Some(options) = &self.readiness else { return late.await };
        tokio::select! {
            failure = late => failure,
            failure = Box::pin(actions::watch_readiness(options, link)) => failure,
        }
    }
}

/// Runs `work`. After a missed deadline, sends TERM and then KILL, and returns that failure.
pub async fn within(
    deadlines: Deadlines,
    work: impl Future<Output = Outcome>,
    link: &JobLink,
    controls: &JobControls,
) -> Outcome {
    if deadlines.timeout.is_none() && deadlines.readiness.is_none() {
        return work.await;
    }
    let mut missed = None;
    let watch = async {
        missed = Some(deadlines.missed(link).await).filter(|_| link.signal().is_none());
        controls.signal(Signal::Terminate);
        tokio::time::sleep(link.run().grace()).await;
        controls.signal(Signal::Kill);
        pending().await
    };
    let outcome = tokio::select! {
        biased;
        outcome = work => outcome,
        never = watch => never,
    };
    missed.map_or(outcome, Err)
}
