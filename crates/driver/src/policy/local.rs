//! The policy of the machine that an agent runs on, which applies in addition to the driver's
//! policy.

use futures_util::future::BoxFuture;
use playbook_agent::AgentPolicy;
use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::{Action, Failure, Fault, Job, Mount, MountReview, Query};

use super::{Candidate, Policy, Stage, Violation};
use crate::DriverContext;

/// An agent's own policy. If the policy could not be read, the error refuses every job.
pub struct LocalPolicy(Result<Policy, Failure>);

impl LocalPolicy {
    pub fn read(driver: &DriverContext) -> Self {
        let mut problems = Diagnostics::default();
        let policy = Policy::read(driver, &[], false, &mut problems);
        Self(policy.ok_or_else(|| Failure { fault: Fault::Refused, ..problems.first_failure() }))
    }

    async fn review_mounts(
        &self,
        asked: MountReview,
        allowed: Vec<Mount>,
    ) -> Result<Vec<Mount>, Failure> {
        let policy = self.0.as_ref().map_err(Clone::clone)?;
        // On a cluster, the driver may have the same policy, whose redirects must not be applied
        // twice.
        let is_redirected = asked
            .mounts
            .iter()
            .zip(&allowed)
            .any(|(asked, allowed)| asked.source != allowed.source);
        if is_redirected
            && policy.review(&[], "", asked.clone()).await.is_ok_and(|own| own == allowed)
        {
            return Ok(allowed);
        }
        policy.review(&[], "", MountReview { mounts: allowed, ..asked }).await
    }
}

impl AgentPolicy for LocalPolicy {
    fn admit(&self, job: Job) -> Result<Job, Failure> {
        let policy = self.0.as_ref().map_err(Clone::clone);
        if let (Ok(policy), Some(plugin)) = (&policy, job.action.plugin()) {
            // Only the driver downloads signatures, and only for the keys that it knows.
            let unmet = policy.ceiling().signature_violations(
                &plugin.name,
                &plugin.source,
                &plugin.signers,
            );
            Violation::refuse(unmet).map_err(|refusal| {
                with_machine_name(refusal)
                    .hint("if it is signed, list the same key in a policy here")
            })?;
        }
        match job.action {
            // Copying the workspace is playbook's own work, and runs none of the user's code.
            Action::Query(Query::Mirror(_)) => policy.map(|_| job),
            _ => policy.and_then(|policy| policy.admit(job)),
        }
        .map_err(with_machine_name)
    }

    fn judge<'a>(
        &'a self,
        job: &'a Job,
        images: Option<&'a [String]>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let policy = self.0.as_ref().map_err(Clone::clone)?;
            let as_command;
            let job = match &job.action {
                // Making an environment can run the code of its packages.
                Action::Query(Query::Environment(request)) => {
                    let tool = request.recipe.tools()[0][0].name();
                    let action = Action::Command(vec![tool.into(), request.name.clone()]);
                    as_command = Job { action, ..job.clone() };
                    &as_command
                }
                // Any other query is playbook's own work, and no task.
                Action::Query(_) => return Ok(()),
                _ => job,
            };
            let stage = images.map_or(Stage::Start, Stage::Build);
            let task = Candidate { job, name: "", step: None, stage, is_partial: false };
            policy.ask_admission(&task).await.map_err(|denial| with_machine_name(denial.into()))
        })
    }

    fn review(
        &self,
        asked: MountReview,
        allowed: Vec<Mount>,
    ) -> BoxFuture<'_, Result<Vec<Mount>, Failure>> {
        Box::pin(async { self.review_mounts(asked, allowed).await.map_err(with_machine_name) })
    }
}

/// Adds a hint that names the machine whose policy has refused the job.
fn with_machine_name(refusal: Failure) -> Failure {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    refusal.hint(format!("that is the policy of {}, where the step was to run", name.trim()))
}
