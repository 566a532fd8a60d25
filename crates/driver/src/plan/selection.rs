//! Selects steps by targets, `--step`, `--tags` and `--skip-tags`.

use playbook_format::diagnostic::{Diagnostic, Diagnostics, count, did_you_mean};
use playbook_protocol::{Failure, Fault};

use super::{Placement, Plan, Step};

/// The command line's choice of steps.
#[derive(Default)]
pub struct Selection {
    /// The steps to run with all that they wait for, by id, name or number.
    pub targets: Vec<String>,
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
    /// The run does not reach the step, which counts as skipped: the step has the tag `never`, or no
    /// target waits for it.
    Omitted,
}

impl Role {
    /// Whether a run reports the step, as run or as skipped.
    pub fn is_reported(self) -> bool {
        matches!(self, Self::Runs | Self::Skipped(_))
    }
}

impl Plan {
    pub(super) fn select(&mut self, selection: &Selection, problems: &mut Diagnostics) {
        let mut find_all = |names: &[String]| -> Vec<_> {
            names.iter().filter_map(|name| problems.ok(self.find(name))).map(Step::index).collect()
        };
        let targets = find_all(&selection.targets);
        let mut only = find_all(&selection.steps);
        let mut skips_finally = selection.skips_finally;
        if !targets.is_empty() && !only.is_empty() {
            let message = "--step runs a step alone, so it cannot be combined with other ids";
            problems.push(Failure::new(Fault::Usage, message).hint("name all steps in one way"));
        }
        if let Placement::Resume(index) = self.mode.placement {
            if index >= self.steps.len() {
                let message = format!(
                    "there is no step {index} to resume: the playbook has {}",
                    count(self.steps.len(), "step")
                );
                problems
                    .push(Failure::new(Fault::Usage, message).hint("--arg-resume counts from 0"));
                self.steps.iter_mut().for_each(|step| step.role = Role::Unselected);
                return;
            }
            only = vec![index];
            skips_finally = true;
        }
        self.check_tags(selection, problems);

        let named = [&targets[..], &only].concat();
        let by_flags = |step| self.role_by_flags(step, selection, &named, &only, skips_finally);
        let mut roles: Vec<_> = self.steps.iter().map(by_flags).collect();
        let omits = !targets.is_empty()
            || !self.mode.checks_all_steps && self.steps.iter().any(Step::is_never);
        if omits {
            let running = self.with_running_groups(roles.clone(), skips_finally);
            let reached = self.reached(&named, targets.is_empty(), &running);
            for (role, _) in roles.iter_mut().zip(reached).filter(|(_, is_reached)| !is_reached) {
                *role = Role::Omitted;
            }
        }
        let roles = self.with_running_groups(roles, skips_finally);
        self.steps.iter_mut().zip(roles).for_each(|(step, role)| step.role = role);
        if omits {
            self.drop_omitted_needs();
            self.find_missed_results(&named);
            self.warn_of_tagged_never_steps(&selection.tags, problems);
        }
    }

    /// `named` are the indices of all steps that the command line names, and `only` of those that
    /// `--step` does.
    fn role_by_flags(
        &self,
        step: &Step,
        selection: &Selection,
        named: &[usize],
        only: &[usize],
        skips_finally: bool,
    ) -> Role {
        let has = |tags: &[String]| step.loaded.spec.tags.iter().any(|tag| tags.contains(tag));
        let last = only.iter().map(|index| self.steps[*index].end()).max();
        // A step that prepares the selected steps runs along with them.
        let prepares = step.prepares_others() && last.is_none_or(|last| step.number < last);
        let is_final = step.index() >= self.finally && !skips_finally;
        let is_chosen =
            only.is_empty() || self.with_groups(step).any(|around| only.contains(&around.index()));
        if named.contains(&step.index()) {
            Role::Runs
        } else if has(&selection.skip_tags) {
            Role::Skipped("--skip-tags")
        } else if !is_chosen && !prepares && !is_final {
            Role::Unselected
        } else if selection.tags.is_empty()
            || has(&selection.tags)
            || is_final
            || prepares && !self.has_tags_beyond_groups(step)
        {
            Role::Runs
        } else {
            Role::Skipped("--tags")
        }
    }

    /// Whether `step` has a tag that its group does not give to all the steps inside.
    fn has_tags_beyond_groups(&self, step: &Step) -> bool {
        let shared = step.group().map_or(&[][..], |group| &self.steps[group].loaded.spec.tags);
        step.loaded.spec.tags.iter().any(|tag| !shared.contains(tag))
    }

    /// A group runs for the sake of any step inside, and so does its `finally`.
    fn with_running_groups(&self, mut roles: Vec<Role>, skips_finally: bool) -> Vec<Role> {
        for group in self.steps.iter().rev().filter(|step| step.is_group()) {
            let does_work =
                |step: &Step| roles[step.index()] == Role::Runs && !step.prepares_others();
            if self.inside(group).iter().any(does_work) {
                roles[group.index()] = Role::Runs;
                let finally = self.level(Some(group.index())).finally;
                for role in roles[finally].iter_mut().filter(|_| !skips_finally) {
                    if matches!(role, Role::Unselected | Role::Skipped("--tags")) {
                        *role = Role::Runs;
                    }
                }
            }
        }
        roles
    }

    fn warn_of_tagged_never_steps(&self, tags: &[String], problems: &mut Diagnostics) {
        let is_left_out = |step: &&Step| {
            let is_tagged = tags.iter().any(|tag| step.has_own_tag(tag));
            is_tagged && step.is_never() && step.role == Role::Omitted
        };
        for step in self.steps.iter().filter(is_left_out) {
            let message = "--tags does not run a step that has the tag `never`";
            problems
                .push(Diagnostic::warning(step.span(), message).label("name the step to run it"));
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
        let inner = self.steps.iter().find(|step| step.own_id() == Some(wanted)).and_then(Step::id);
        let inner = inner.map(|id| format!("did you mean `{id}`?"));
        let hint = inner.or_else(|| did_you_mean(wanted, names)).unwrap_or_else(|| {
            format!("give an id, a name, or a number from 1 to {}", self.steps.len())
        });
        Err(Failure::new(Fault::Usage, format!("there is no step `{wanted}`")).hint(hint))
    }
}
