//! Starts a sampler under the policy, and logs what it prints.

use playbook_agent::actions::host_call;
use playbook_protocol::{Failure, Plugin, Value};

use super::Policy;
use super::host_calls::{CallLog, admit};

/// A sampler whose search has begun. Each argument is the contract's JSON.
pub struct Sampler {
    instance: playbook_sandbox::Sampler,
    log: CallLog,
}

impl Policy {
    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    pub async fn begin_search(&self, plugin: &Plugin, search: &str) -> Result<Sampler, Failure> {
        let (plugin, link, mut log) = admit(self.ceiling(), plugin)?;
        let mut instance = playbook_sandbox::Sampler::new(host_call(&plugin, &link)?)?;
        log.drive(instance.begin(search)).await?;
        Ok(Sampler { instance, log })
    }
}

impl Sampler {
    pub async fn propose(&mut self, trial: u32) -> Result<Option<Value>, Failure> {
        self.log.drive(self.instance.propose(trial)).await
    }

    pub async fn report(&mut self, trial: u32, progress: &str) -> Result<bool, Failure> {
        self.log.drive(self.instance.report(trial, progress)).await
    }

    pub async fn tell(&mut self, trial: u32, outcome: &str) -> Result<(), Failure> {
        self.log.drive(self.instance.tell(trial, outcome)).await
    }
}
