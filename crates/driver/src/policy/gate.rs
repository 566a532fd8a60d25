//! The driver's only access to an agent, so that no job bypasses the policy.

use std::collections::HashMap;
use std::sync::Arc;

use playbook_agent::Agent;
use playbook_protocol::{
    Action, AgentMessage, Delivery, Failure, Input, Job, JobEvent, JobId, Plugin, Signal,
};
use playbook_system::channel::queue;

use super::{AdmissionStep, Candidate, Policy, Stage};

/// Checks each job against the policy as the job starts, and answers the agent's requests to review
/// mounts.
pub struct Gate {
    policy: Arc<Policy>,
    /// The declared volume policies that apply to each step, by the step's index.
    volume_policies: Vec<Arc<[Plugin]>>,
    /// What admission plugins know of each step, by the step's index.
    admission_steps: Arc<[AdmissionStep]>,
    /// The running builds, which are judged again once they have read their Dockerfiles.
    builds: HashMap<JobId, Arc<Job>>,
    agent: Agent,
    messages: queue::Receiver<AgentMessage>,
    /// The index and the name of each running job's step.
    steps: HashMap<JobId, (usize, String)>,
}

impl Gate {
    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    pub fn new(
        policy: &Arc<Policy>,
        volume_policies: Vec<Arc<[Plugin]>>,
        admission_steps: Arc<[AdmissionStep]>,
    ) -> Self {
        let (agent, messages) = Agent::new(policy.run(), policy.driver.backends);
        Self {
            policy: Arc::clone(policy),
            volume_policies,
            admission_steps,
            builds: HashMap::new(),
            agent,
            messages,
            steps: HashMap::new(),
        }
    }

    /// Starts `job`. `step` is the index and the name of its step, if it has one.
    pub fn start(
        &mut self,
        id: JobId,
        step: Option<(usize, String)>,
        mut job: Job,
    ) -> Result<(), Failure> {
        self.policy.driver.relocation.add_variables(&mut job);
        let build = matches!(job.action, Action::Deliver(Delivery::Build(_))).then(|| job.clone());
        self.agent.start(id, self.policy.admit(job)?);
        self.builds.extend(build.map(|build| (id, Arc::new(build))));
        self.steps.extend(step.map(|step| (id, step)));
        Ok(())
    }

    pub fn signal(&self, id: JobId, signal: Signal) {
        self.agent.signal(id, signal);
    }

    /// Forwards the user's input to a job. A verdict is dropped, since only the gate may send one.
    pub fn feed(&self, id: JobId, input: Input) {
        if let Some(job) = self.agent.input(id)
            && !matches!(input, Input::Verdict(_))
        {
            let _ = job.send(input);
        }
    }

    /// Shuts the agent down, with events under the job `id`. Call this once all other jobs are
    /// done.
    pub fn finish(&mut self, id: JobId, signal: Option<Signal>) {
        self.agent.finish(id, signal);
    }

    /// Returns the next event of any job, other than a review. The future is safe to cancel.
    pub async fn next(&mut self) -> Option<AgentMessage> {
        loop {
            let message = self.messages.recv().await?;
            let JobEvent::Review(review) = message.event else {
                if matches!(message.event, JobEvent::Done(_)) {
                    self.steps.remove(&message.job);
                    self.builds.remove(&message.job);
                }
                return Some(message);
            };
            let policy = Arc::clone(&self.policy);
            let (index, name) = self.steps.get(&message.job).cloned().unwrap_or_default();
            let declared = self.volume_policies.get(index).cloned().unwrap_or_default();
            let Some(input) = self.agent.input(message.job) else { continue };
            let build =
                self.builds.get(&message.job).filter(|_| !review.images.is_empty()).cloned();
            let steps = Arc::clone(&self.admission_steps);
            tokio::spawn(async move {
                let verdict = async {
                    if let Some(job) = &build {
                        let stage = Stage::Build(&review.images);
                        let step = steps.get(index);
                        let task = Candidate { job, name: &name, step, stage, is_partial: false };
                        policy.ask_admission(&task).await.map_err(Failure::from)?;
                    }
                    policy.review(&declared, &name, *review).await
                };
                let _ = input.send(Input::Verdict(verdict.await));
            });
        }
    }
}
