//! Starting programs where the step runs. It takes an `exec` grant.

use crate::bindings::base::playbook::plugin::process;
pub use crate::bindings::base::playbook::plugin::process::{Command, Outcome};
use crate::{Error, Result};

impl Command {
    pub fn new(program: &str, args: &[&str]) -> Self {
        Self {
            program: program.into(),
            args: args.iter().map(ToString::to_string).collect(),
            env: Vec::new(),
            stdin: None,
            input: Vec::new(),
        }
    }

    /// Waits for the program. Its output goes to the step's own.
    pub fn run(&self) -> Result<Outcome> {
        process::run(self).map_err(Error::from_host)
    }
}
