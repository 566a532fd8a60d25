//! Starts programs where the step runs. The plugin needs an `exec` grant for each program.
//!
//! ```
//! use playbook_sdk::process::{Command, Outcome};
//! use playbook_sdk::{Result, testing};
//!
//! fn is_clean() -> Result<bool> {
//!     Ok(Command::new("git", &["diff", "--quiet"]).run()?.exit_code == 0)
//! }
//!
//! assert!(is_clean().is_err());
//! testing::on_command(|_| Ok(Outcome { exit_code: 1, reply: Vec::new() }));
//! assert_eq!(is_clean(), Ok(false));
//! ```

use crate::Result;
pub use crate::bindings::base::playbook::plugin::process::{Command, Outcome};

impl Command {
    /// Creates a command with no extra variables and no input.
    pub fn new(program: &str, args: &[&str]) -> Self {
        Self {
            program: program.into(),
            args: args.iter().map(ToString::to_string).collect(),
            env: Vec::new(),
            stdin: None,
            input: Vec::new(),
        }
    }

    /// Starts the program and waits for it. The program's output becomes the step's output.
    pub fn run(&self) -> Result<Outcome> {
        #[cfg(target_family = "wasm")]
        return crate::bindings::base::playbook::plugin::process::run(self)
            .map_err(crate::Error::from_host);
        #[cfg(not(target_family = "wasm"))]
        crate::testing::run(self)
    }
}
