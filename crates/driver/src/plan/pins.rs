//! The pins that a run's environments are made from.

use playbook_protocol::{Failure, Pin};

use super::Plan;
use crate::environment::Environment;

impl Plan {
    /// The packages that the lock file has for `environment`. Without any, they are resolved.
    #[expect(clippy::unused_self, clippy::unnecessary_wraps, reason = "no lock file has pins yet")]
    pub(crate) fn pin_of(&self, _: &Environment) -> Result<Option<Pin>, Failure> {
        Ok(None)
    }
}
