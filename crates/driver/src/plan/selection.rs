//! Selects steps by `--step`, `--tags` and `--skip-tags`.

use playbook_format::diagnostic::{Diagnostic, Diagnostics, count, did_you_mean};
use playbook_protocol::{Failure, Fault};

use super::{Placement, Plan, Step};

/// The command line's choice of steps.
#[derive(Default)]
pub struct Selection {
    /// The ids, names or numbers given to `--step`.
    pub steps: Vec<String>,
    pub tags: Vec<String>,
    pub skip_tags: Vec<String>,
    /// Whether `finally` is left out along with the other unselected steps.
    pub skips_finally: bool,
}

/// What the selection makes of a step.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Runs,
    /// The step is skipped because of this flag.
    Skipped(&'static str),
    /// `--step` has not selected the step, whose result is taken from an earlier run.
    Unselected,
}

impl Plan {
    pub(super) fn select(&mut self, selection: &Selection, problems: &mut Diagnostics) {
        let mut selected: Vec<_> = selection
            .steps
            .iter()
            .filter_map(|wanted| problems.ok(self.find(wanted)))
            .flat_map(|step| step.number..=step.end())
            .collect();
        let mut skips_finally = selection.skips_finally;
        if let Placement::Resume(index) = self.mode.placement {
            if index >= self.steps.len() {
                let message = format!(
                    "there is no step {index} to resume: the playbook has {}",
                    count(self.steps.len(), "step")
                );
                problems
                    .push(Failure::new(Fault::Usage, message).hint("--arg-resume counts from 0"));
            }
            selected = vec![index.saturating_add(1)];
            skips_finally = true;
        }
        self.check_tags(selection, problems);
        let last = selected.iter().max().copied();
        for (index, step) in self.steps.iter_mut().enumerate() {
            let has = |tags: &[String]| step.loaded.spec.tags.iter().any(|tag| tags.contains(tag));
            // A step that prepares the selected steps runs along with them.
            let prepares = step.prepares_others() && last.is_none_or(|last| step.number < last);
            let is_final = index >= self.finally && !skips_finally;
            step.role = if selected.contains(&step.number) {
                Role::Runs
            } else if has(&selection.skip_tags) {
                Role::Skipped("--skip-tags")
            } else if last.is_some() && !prepares && !is_final {
                Role::Unselected
            } else if selection.tags.is_empty()
                || has(&selection.tags)
                || is_final
                || prepares && step.loaded.spec.tags.is_empty()
            {
                Role::Runs
            } else {
                Role::Skipped("--tags")
            };
        }
        // A group runs for the sake of any step inside, and so does its `finally`.
        for index in (0..self.steps.len()).rev() {
            let does_work = |step: &Step| step.role == Role::Runs && !step.prepares_others();
            if self.inside(&self.steps[index]).iter().any(does_work) {
                self.steps[index].role = Role::Runs;
                let finally = self.level(Some(index)).finally;
                for step in self.steps[finally].iter_mut().filter(|_| !skips_finally) {
                    if step.role != Role::Skipped("--skip-tags") {
                        step.role = Role::Runs;
                    }
                }
            }
        }
    }

    fn check_tags(&self, selection: &Selection, problems: &mut Diagnostics) {
        let known =
            || self.steps.iter().flat_map(|step| &step.loaded.spec.tags).map(String::as_str);
        for (tags, fault) in [(&selection.tags, Some(Fault::Usage)), (&selection.skip_tags, None)] {
            for tag in tags.iter().filter(|tag| !known().any(|known| known == *tag)) {
                let hints: Vec<_> = did_you_mean(tag, known()).into_iter().collect();
                problems.push(Diagnostic {
                    // A misspelt tag would run the very step that was to be skipped.
                    fault: if hints.is_empty() { fault } else { Some(Fault::Usage) },
                    ..Failure { hints, ..Failure::invalid(format!("no step has the tag `{tag}`")) }
                        .into()
                });
            }
        }
    }

    /// Finds the step whose id, name or number is `wanted`, tried in this order.
    pub fn find(&self, wanted: &str) -> Result<&Step, Failure> {
        let ways: [&dyn Fn(&&Step) -> bool; 3] = [
            &|step| step.id() == Some(wanted),
            &|step| step.options().name.as_deref() == Some(wanted),
            &|step| wanted.parse() == Ok(step.number),
        ];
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
        let names = self
            .steps
            .iter()
            .flat_map(|step| step.id().into_iter().chain(step.options().name.as_deref()));
        let hint = did_you_mean(wanted, names).unwrap_or_else(|| {
            format!("give an id, a name, or a number from 1 to {}", self.steps.len())
        });
        Err(Failure::new(Fault::Usage, format!("there is no step `{wanted}`")).hint(hint))
    }
}
