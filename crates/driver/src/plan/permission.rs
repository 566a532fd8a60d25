//! Checks a task against the operator's policy before the run. The gate checks each job again, but
//! can neither point at a line of the playbook nor keep earlier steps from running.

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::yaml::Node;
use playbook_protocol::Action;

use super::{Operation, Plan, ResolvedTask, Step};
use crate::load::StepKind;
use crate::policy::{Subject, Violation};

impl Plan {
    pub(super) fn check_permission(
        &self,
        step: &Step,
        resolved: &ResolvedTask,
        problems: &mut Diagnostics,
    ) {
        let native = Action::Command(Vec::new());
        let action = match (&resolved.operation, &step.loaded.kind) {
            (Some(Operation::Job(action)), _) => action,
            (None, StepKind::Call(action)) => action,
            (None, _) if !step.loaded.runs_in_driver() => &native,
            _ => return,
        };
        // An expression may yet turn out to be a container, or an image that is allowed.
        let docker = resolved.options.node.get("docker");
        let job = resolved.job_without_context(action, self, step);
        let is_undecided = |violation: &Violation| match &violation.subject {
            Subject::Docker { key: "image", item, .. } => item.is_empty(),
            Subject::Docker { key: "network", item, .. } if item.is_empty() => {
                docker.and_then(|docker| docker.get("network")).is_some_and(Node::is_template)
            }
            // Without its value, such a key would be judged by its default.
            Subject::Docker { service, key: key @ ("impersonate" | "gpus" | "engine"), .. } => {
                let keys = docker.map(|docker| keys_of(docker, service.as_deref()));
                let reserved = resolved.options.node.get("resources").filter(|_| *key == "gpus");
                keys.is_some_and(|keys| keys.get(key).unwrap_or(keys).is_template())
                    || reserved.is_some_and(|keys| keys.get(key).unwrap_or(keys).is_template())
            }
            _ => false,
        };
        if !docker.is_some_and(Node::is_template) {
            for violation in self
                .policy
                .violations(&job)
                .into_iter()
                .filter(|violation| !is_undecided(violation))
            {
                problems.push(locate(violation, step, docker));
            }
        }
    }
}

/// The keys of the step's `service`, or else those of the step's own container.
fn keys_of<'a>(docker: &'a Node, service: Option<&str>) -> &'a Node {
    service.and_then(|name| docker.get("services")?.get(name)).unwrap_or(docker)
}

/// Reports a violation at the part of `step` that causes it.
fn locate(violation: Violation, step: &Step, docker: Option<&Node>) -> Diagnostic {
    let docker = match &step.loaded.kind {
        StepKind::BuiltIn(_, parameters) if step.loaded.is_delivery() => {
            Some(parameters.get("container").unwrap_or(parameters))
        }
        _ => docker,
    };
    match (&violation.subject, &step.loaded.plugin, docker) {
        (Subject::Plugin { .. }, Some(plugin), _) => violation.in_declaration(&plugin.declaration),
        (Subject::Docker { service, key, item }, _, Some(docker)) => {
            let docker = keys_of(docker, service.as_deref());
            let span = docker.get(key).unwrap_or(docker).span_of(Some(item));
            violation.at(span)
        }
        (Subject::Key(key), ..) => {
            let span = step.options().node.get(key).map_or(step.span(), |node| &node.span);
            violation.at(span)
        }
        _ => violation.at(step.span()),
    }
}
