//! Which steps run, where, and with what context.

mod overrides;
mod permission;
mod step;
mod transform;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use playbook_wire::{Container, Failure, Fault, Plugin};

pub use overrides::Overrides;
pub use step::Step;

use crate::context::{Context, Layer};
use crate::diagnostic::{Diagnostics, Source, Span, count, did_you_mean};
use crate::load::{self, Loaded};
use crate::policy::Policy;
use crate::yaml::{Entry, Node};

pub struct Plan {
    pub steps: Vec<Step>,
    pub policy: Arc<Policy>,
    /// The playbook's own.
    pub volume_policies: Vec<Plugin>,
}

/// Where the steps that ask for a container run.
#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    AsWritten,
    /// Here, without `docker.vars`.
    NoDocker,
    /// Only the step with this index runs: here, with its container's context.
    Resume(usize),
}

impl Plan {
    /// `path` is the playbook's, as typed.
    pub fn new(
        path: &str,
        loaded: Loaded,
        overrides: &Overrides,
        placement: Placement,
        policy: Arc<Policy>,
        problems: &mut Diagnostics,
    ) -> Self {
        let own = Span::new(&Source::named("built in", ""), 1, 0, 0);
        let fact = |name, value: &str| Entry {
            key: Node::new_text(&own, name),
            value: Node::new_text(&own, value),
        };
        let mut top = Context::default();
        top.push(&Layer::shared(&[&[fact("playbook", path)], &loaded.context[..]].concat()));

        let total = loaded.steps.len();
        let chosen = |(index, _): &(usize, load::Step)| !matches!(placement, Placement::Resume(only) if only != *index);
        let mut steps = Vec::with_capacity(total);
        for (index, step) in loaded.steps.into_iter().enumerate().filter(chosen) {
            let settings = &step.spec.settings;
            let mut context = top.clone();
            context.push_own(&step.spec.context);
            if settings.container.is_some() && placement != Placement::NoDocker {
                context.push_own(
                    &["arg-resume", "docker-step"].map(|name| fact(name, &index.to_string())),
                );
                context.push_own(&settings.container_context);
            }
            let container = settings
                .container
                .as_ref()
                .filter(|_| placement == Placement::AsWritten)
                .map(Arc::clone);
            steps.push(Step::new(index + 1, step, context, container));
        }
        overrides.apply(&mut steps, problems);
        pool_code(&mut steps);

        if let Placement::Resume(index) = placement
            && steps.is_empty()
            && problems.fault().is_none()
        {
            let message = format!(
                "there is no step {index} to resume: the playbook has {}",
                count(total, "step")
            );
            problems.push(Failure::new(Fault::Usage, message).hint("--arg-resume counts from 0"));
        }
        Self { steps, policy, volume_policies: loaded.volume_policies }
    }

    /// The step with that id, name or number, tried in this order.
    pub fn find(&self, wanted: &str) -> Result<&Step, Failure> {
        let ways: [&dyn Fn(&&Step) -> bool; 3] =
            [&|step| step.id() == Some(wanted), &|step| step.name() == Some(wanted), &|step| {
                wanted.parse() == Ok(step.number)
            }];
        for way in ways {
            match self.steps.iter().filter(way).collect::<Vec<_>>()[..] {
                [] => {}
                [step] => return Ok(step),
                [first, second, ..] => {
                    let message = format!(
                        "steps {} and {} are both called `{wanted}`",
                        first.number, second.number
                    );
                    return Err(Failure::new(Fault::Usage, message).hint("give the number instead"));
                }
            }
        }
        let names = self.steps.iter().flat_map(|step| step.id().into_iter().chain(step.name()));
        let hint = did_you_mean(wanted, names).unwrap_or_else(|| {
            format!("give an id, a name, or a number from 1 to {}", self.steps.len())
        });
        Err(Failure::new(Fault::Usage, format!("there is no step `{wanted}`")).hint(hint))
    }
}

/// A container that is reused must have the code of all its steps from the start.
fn pool_code(steps: &mut [Step]) {
    let mut pools: Vec<(Arc<Container>, BTreeSet<PathBuf>, Vec<&mut Step>)> = Vec::new();
    for step in steps {
        let Some(container) = step.container.clone().filter(|container| container.reuse) else {
            continue;
        };
        let index = pools.iter().position(|pool| pool.0 == container).unwrap_or(pools.len());
        if index == pools.len() {
            pools.push((container, BTreeSet::new(), Vec::new()));
        }
        pools[index].1.extend(step.loaded.code.iter().cloned());
        pools[index].2.push(step);
    }
    for (_, code, steps) in pools {
        for step in steps {
            step.loaded.code = code.iter().cloned().collect();
        }
    }
}
