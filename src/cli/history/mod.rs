//! The commands that read the history of runs.

pub mod args;
pub mod diff;
pub mod logs;
mod report;
pub mod results;
pub mod runs;
pub mod show;
mod values;
pub mod why;

use playbook_driver::history::steps_named;
use playbook_driver::schedule::StepInfo;
use playbook_format::diagnostic::did_you_mean;
use playbook_protocol::{Failure, Fault};

/// The numbers of the steps that `name` means in a recorded run. A group stands for its steps too.
fn chosen_steps(steps: &[StepInfo], name: &str) -> Result<Vec<usize>, Failure> {
    let named = steps_named(steps, name);
    if named.is_empty() {
        let known = steps.iter().map(|step| step.id.as_ref().unwrap_or(&step.label).as_str());
        let hint = did_you_mean(name, known)
            .unwrap_or_else(|| "give a step's id, name or number, as `playbook show` lists".into());
        return Err(Failure::new(Fault::Usage, format!("the run has no step `{name}`")).hint(hint));
    }
    let mut chosen = Vec::new();
    for step in steps {
        if named.binary_search(&step.number).is_ok()
            || step.group.is_some_and(|group| chosen.binary_search(&group).is_ok())
        {
            chosen.push(step.number);
        }
    }
    Ok(chosen)
}
