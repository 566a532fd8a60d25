//! Resolves an environment for a lock file.

use std::sync::Arc;

use playbook_agent::actions::environment::decode;
use playbook_format::diagnostic::log;
use playbook_protocol::{Action, Failure, Goal, Input, Job, JobEvent, JobId, Outcome, Pin, Query};

use super::Identity;
use crate::plan::Plan;
use crate::policy::Gate;

/// Resolves the environment `identity` in each place where a step of `plan` uses it, and installs
/// nothing. The versions of `earlier` stay where they still fit. conda packages are also solved for
/// the platforms of `earlier`, and for `platforms`.
pub async fn pin(
    plan: &Plan,
    identity: &Identity,
    earlier: Option<&Pin>,
    platforms: &[String],
) -> Result<Pin, Failure> {
    let uses = || plan.environments.iter().filter(|used| used.environment.identity == *identity);
    // Without the variable, the packages would come from another index than in the run.
    if let Some(name) = uses().find_map(|used| used.unknown_variable.as_ref()) {
        let message = format!("the packages depend on `{name}`, which is known only in the run");
        return Err(Failure::invalid(message).hint("set that variable for this command"));
    }
    let volume_policies = plan.steps.iter().map(|step| Arc::clone(&step.volume_policies));
    let mut gate = Gate::new(&plan.policy, volume_policies.collect(), plan.admission_steps());
    let mut places = Vec::new();
    let mut pinned: Option<Pin> = None;
    let mut failure = None;
    for used in uses() {
        let place = used.place();
        if places.contains(&place) {
            continue;
        }
        places.push(place);
        let mut query = used.query.clone();
        // The files that earlier runs have left on a remote machine must stay.
        query.route.set_continues(true);
        if let Action::Query(Query::Environment(request)) = &mut query.action {
            request.pin = pinned.as_ref().or(earlier).cloned();
            let known = request.pin.iter().flat_map(|pin| pin.conda.keys());
            request.goal = Goal::Pin { platforms: known.chain(platforms).cloned().collect() };
        }
        let step = &plan.steps[used.step];
        let owner = (used.step, step.label(step.options()));
        match ask(&mut gate, JobId(places.len()), owner, query).await {
            Ok(answer) => pinned = decode(&answer).map(|new| merged(pinned.take(), new)),
            Err(error) => {
                failure = Some(error);
                break;
            }
        }
    }
    gate.finish(JobId(0), None);
    let _ = outcome_of(&mut gate, JobId(0)).await;
    match failure {
        Some(failure) => Err(failure),
        None => pinned.ok_or_else(playbook_agent::backends::own_bug),
    }
}

/// The requirements for the oldest Python serve the newer ones too.
pub fn merged(known: Option<Pin>, new: Pin) -> Pin {
    match known {
        Some(known) if known.oldest_python() < new.oldest_python() => {
            Pin { conda: new.conda, ..known }
        }
        _ => new,
    }
}

async fn ask(gate: &mut Gate, id: JobId, step: (usize, String), query: Job) -> Outcome {
    gate.start(id, Some(step), query)?;
    outcome_of(gate, id).await
}

async fn outcome_of(gate: &mut Gate, id: JobId) -> Outcome {
    while let Some(message) = gate.next().await {
        match message.event {
            JobEvent::Done(outcome) if message.job == id => return outcome,
            JobEvent::Log(level, text) => log(level, &text),
            JobEvent::Unblocked => gate.feed(message.job, Input::Proceed),
            _ => {}
        }
    }
    Err(Failure::system("the agent is gone"))
}
