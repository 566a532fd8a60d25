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
pub use crate::bindings::base::playbook::plugin::capture::Captured;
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

    /// Starts the program, waits for it, and returns its output instead of showing it. Fails if the
    /// program writes more than 16 MiB to stdout or to stderr.
    ///
    /// ```
    /// use playbook_sdk::process::{Captured, Command};
    /// use playbook_sdk::testing;
    ///
    /// testing::on_capture(|_| Ok(Captured::new(0, "main\n", "")));
    /// let branch = Command::new("git", &["branch", "--show-current"]).capture().unwrap();
    /// assert_eq!(branch.stdout_text().trim(), "main");
    /// ```
    pub fn capture(&self) -> Result<Captured> {
        #[cfg(target_family = "wasm")]
        return crate::bindings::base::playbook::plugin::capture::run(self)
            .map_err(crate::Error::from_host);
        #[cfg(not(target_family = "wasm"))]
        crate::testing::capture(self)
    }
}

impl Captured {
    /// Creates the output of a program, for a test.
    pub fn new(exit_code: i32, stdout: &str, stderr: &str) -> Self {
        Self { exit_code, stdout: stdout.into(), stderr: stderr.into() }
    }

    /// Stdout as text. Bytes that are not UTF-8 are replaced.
    pub fn stdout_text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Stderr as text. Bytes that are not UTF-8 are replaced.
    pub fn stderr_text(&self) -> String {
        String::from_utf8_lossy(&self.stderr).into_owned()
    }
}
