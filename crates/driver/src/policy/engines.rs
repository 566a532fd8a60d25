//! Checks a container's engine: against `docker.engines`, and against the rules that Apptainer
//! could not enforce.

use playbook_format::diagnostic::Span;
use playbook_format::spec::{Measure, Rules};
use playbook_protocol::{Container, ContainerEngine, Network};

use super::{Subject, Violation};

/// Lists the violations of running `container` on its engine.
pub fn violations(rules: &Rules, container: &Container) -> Vec<Violation> {
    match container.engine {
        Some(ContainerEngine::Apptainer) => under_apptainer(rules, container),
        Some(ContainerEngine::Docker) | None => {
            Vec::from_iter(unlisted(rules, ContainerEngine::Docker))
        }
    }
}

/// Keeps a remote machine from choosing Apptainer for a container that `rules` allow only on Docker.
pub fn confine(rules: &Rules, container: &mut Container) {
    if container.engine.is_none() && !under_apptainer(rules, container).is_empty() {
        container.engine = Some(ContainerEngine::Docker);
    }
}

/// The violation, if any, of using `engine` at all.
pub fn unlisted(rules: &Rules, engine: ContainerEngine) -> Option<Violation> {
    let list = rules.engines.as_ref()?;
    if list.patterns.iter().any(|name| ContainerEngine::named(name) == Some(engine)) {
        return None;
    }
    let message = format!("the operator's policy does not allow `engine: {}`", engine.name());
    Some(violation("engine", message, "choose an engine that it lists", &list.span))
}

fn under_apptainer(rules: &Rules, container: &Container) -> Vec<Violation> {
    let mut violations = Vec::from_iter(unlisted(rules, ContainerEngine::Apptainer));
    // A network that is named is judged as under Docker.
    if let Some(rule) =
        rules.no_host_network.as_ref().filter(|_| container.network == Network::Usual)
    {
        let message =
            "the operator's policy forbids the host's network, and Apptainer has no private one";
        violations.push(violation("network", message.into(), "set `network: none`", rule));
    }
    // Slurm confines its jobs. And where steps may run on the host, no amount is enforced anyway.
    if container.is_in_slurm_job || rules.no_host_steps.is_none() {
        return violations;
    }
    let has_gpus = container.gpu_count() > 0 || container.takes_gpus_by_name();
    let unenforced = rules.step_limits.iter().find(|limit| match limit.measure {
        Measure::Cpus | Measure::Memory => true,
        Measure::Gpus => has_gpus,
        Measure::Timeout => false,
    });
    violations.extend(unenforced.map(|limit| {
        let key = limit.entry.name();
        let message = format!("Apptainer cannot hold a step to the operator's limit on `{key}`");
        violation("engine", message, "run it under `slurm`, or on Docker", &limit.entry.key.span)
    }));
    violations
}

fn violation(key: &'static str, message: String, fix: &str, rule: &Span) -> Violation {
    Violation::new(Subject::Docker { service: None, key, item: String::new() }, message, fix)
        .by(rule)
}
