//! The driver's only way to an agent.

use std::collections::HashMap;
use std::sync::Arc;

use playbook_agent::Agent;
use playbook_protocol::{AgentMessage, Failure, Input, Job, JobEvent, JobId, Plugin, Signal};
use playbook_system::channel::queue;

use super::Policy;

/// Holds each job to the policy as it starts, and answers for its mounts.
pub struct Gate {
    policy: Arc<Policy>,
    /// The playbook's own.
    volume_policies: Arc<[Plugin]>,
    agent: Agent,
    reports: queue::Receiver<AgentMessage>,
    /// The names of the steps that are running.
    names: HashMap<JobId, String>,
}

impl Gate {
    pub fn new(policy: &Arc<Policy>, volume_policies: &[Plugin]) -> Self {
        let (agent, reports) = Agent::new(policy.run(), policy.driver.backends);
        Self {
            policy: Arc::clone(policy),
            volume_policies: volume_policies.into(),
            agent,
            reports,
            names: HashMap::new(),
        }
    }

    pub fn start(&mut self, id: JobId, name: String, job: Job) -> Result<(), Failure> {
        self.agent.start(id, self.policy.admit(job)?);
        self.names.insert(id, name);
        Ok(())
    }

    pub fn signal(&self, id: JobId, signal: Signal) {
        self.agent.signal(id, signal);
    }

    /// Passes on what the user types. A verdict is not the caller's to give.
    pub fn feed(&self, id: JobId, input: Input) {
        if let (Some(job), false) = (self.agent.input(id), matches!(input, Input::Verdict(_))) {
            let _ = job.send(input);
        }
    }

    /// Winds down, as the job `id`. Call it once all other jobs are done.
    pub fn finish(&mut self, id: JobId, signal: Option<Signal>) {
        self.agent.finish(id, signal);
    }

    /// The next event of any job, other than a review. Safe to cancel.
    pub async fn next(&mut self) -> Option<AgentMessage> {
        loop {
            let report = self.reports.recv().await?;
            let JobEvent::Review(review) = report.event else {
                if matches!(report.event, JobEvent::Done(_)) {
                    self.names.remove(&report.job);
                }
                return Some(report);
            };
            let (policy, declared) = (Arc::clone(&self.policy), Arc::clone(&self.volume_policies));
            let name = self.names.get(&report.job).cloned().unwrap_or_default();
            let Some(input) = self.agent.input(report.job) else { continue };
            tokio::spawn(async move {
                let verdict = policy.review(&declared, &name, *review).await;
                let _ = input.send(Input::Verdict(verdict));
            });
        }
    }
}
