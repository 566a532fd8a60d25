//! Holds a plan to the operator's policy before its first step. The gate does so again at each
//! launch, but cannot point at a line, or keep earlier steps from running.

use playbook_wire::Fault;

use super::{Placement, Plan, Step};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::policy::{Breach, Subject};

impl Plan {
    pub async fn check_permission(&self, placement: Placement, problems: &mut Diagnostics) {
        let flag = match placement {
            Placement::AsWritten => None,
            Placement::NoDocker => Some("--no-docker"),
            Placement::Resume(_) => Some("--arg-resume"),
        };
        if let Some(breach) = flag.and_then(|flag| self.policy.native_code(flag)) {
            let refusal = playbook_wire::Failure { hints: Vec::new(), ..breach.into() };
            return problems
                .push(Diagnostic::from(refusal).fault(Fault::Refused).help("leave the flag out"));
        }
        for step in &self.steps {
            for breach in self.policy.breaches(&step.loaded.action, &step.route()) {
                problems.push(step.locate(breach));
            }
        }
        if self.steps.iter().any(|step| step.image().is_some()) {
            self.policy.expect_containers(problems).await;
        }
    }
}

impl Step {
    fn locate(&self, breach: Breach) -> Diagnostic {
        let docker = self.loaded.spec.settings.docker.as_ref();
        match (&breach.subject, &self.loaded.plugin, docker) {
            (Subject::Plugin { .. }, Some(plugin), _) => breach.in_declaration(&plugin.declaration),
            (Subject::Docker { service, key, item }, _, Some(docker)) => {
                let docker = service
                    .as_ref()
                    .and_then(|name| docker.get("services")?.get(name))
                    .unwrap_or(docker);
                let span = docker.get(key).unwrap_or(docker).span_of(Some(item));
                breach.at(span)
            }
            _ => breach.at(self.span()),
        }
    }
}
