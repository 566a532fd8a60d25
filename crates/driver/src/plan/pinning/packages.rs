//! The pins that a run's environments are made from.

use playbook_format::diagnostic::Diagnostic;
use playbook_protocol::{Failure, Pin};

use super::Needs;
use crate::environment::{Environment, Identity};
use crate::load::LockMode;
use crate::plan::Plan;
use crate::plan::environments::FoundEnvironments;

/// An environment whose packages the lock file has to pin.
pub struct NeededEnvironment {
    pub environment: Environment,
    /// Stands for the machine or the image that the environment is made in.
    pub place: String,
    /// Whether the step's `when` does not hold here, so that the packages need not exist.
    pub is_optional: bool,
}

impl Plan {
    /// The packages that the lock file has for `environment`. Without any, they are resolved.
    pub(crate) fn pin_of(&self, environment: &Environment) -> Result<Option<Pin>, Failure> {
        let Identity { name, digest } = &environment.identity;
        let lock = &self.pinning.lock;
        let pins = &self.pinning.pins;
        if let Some(locked) = pins.packages.get(&digest.to_string()) {
            return Ok(Some(locked.pin.clone()));
        }
        let has_changed = pins.packages.values().any(|locked| locked.about == *name);
        let state = if has_changed { "has changed since it was pinned" } else { "is not pinned" };
        let command = lock.lock_command();
        match lock.mode {
            LockMode::Locked => {
                let message = format!("the environment ({name}) {state}, and --locked is given");
                let failure = Failure::invalid(message).hint(format!("to pin it, run `{command}`"));
                return Err(if self.files.is_running() { failure.hint(LATE) } else { failure });
            }
            LockMode::Usual if has_changed || lock.has_locked(pins) => self.files.warn_once(&format!(
                "The environment ({name}) {state}, so the lock file does not apply to it; run `{command}`"
            )),
            LockMode::Usual | LockMode::Locking => {}
        }
        Ok(None)
    }

    /// Adds the environments that only the survey has found.
    pub(in crate::plan) fn add_surveyed(&mut self, found: FoundEnvironments) {
        self.pinning.checked_environments = self.environments.len();
        self.environments.extend(found.uses);
        self.unforeseen_environments.extend(found.unforeseen);
    }

    pub(super) fn add_needed_environments(&self, needs: &mut Needs) {
        for (index, used) in self.environments.iter().enumerate() {
            if used.environment.needs_pin() {
                needs.environments.push(NeededEnvironment {
                    environment: used.environment.clone(),
                    place: used.place(),
                    is_optional: index >= self.pinning.checked_environments,
                });
            }
        }
        for span in &self.unforeseen_environments {
            let message = "these packages are known only in the run, so they are not pinned";
            needs.unknown.push(Diagnostic::warning(span, message).help(LATE));
        }
    }
}

const LATE: &str = "if a step writes the list, lock once the file is there; \
    if a result gives it, repeat it in a step with the tag `never`";
