//! The operator's rules. No plugin is loaded or called, and no job reaches an agent, except through
//! this module.

mod breach;
mod ceiling;
mod containers;
mod delivery;
mod files;
mod gate;
mod hops;
mod host_calls;
mod job;
mod loading;
mod local;
mod volumes;

use std::path::PathBuf;

pub use breach::{Subject, Violation};
pub use gate::Gate;
pub use local::LocalPolicy;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span};
use playbook_format::spec::Rules;
use playbook_system::run_context::RunContext;
use tokio::sync::OnceCell;

use self::ceiling::Ceiling;
use crate::DriverContext;

/// Every file must allow a thing, so one more can only narrow.
pub struct Policy {
    driver: DriverContext,
    files: Vec<Rules>,
    /// Whether remote plugins may come only from the cache.
    offline: bool,
    /// Loaded for the first container, in the order in which they are applied.
    volume_policies: OnceCell<Result<Vec<volumes::Imposed>, Vec<Diagnostic>>>,
}

impl Policy {
    /// The machine's and the user's files, and then `given`. `None` refuses the run.
    pub fn read(
        driver: &DriverContext,
        given: &[PathBuf],
        offline: bool,
        problems: &mut Diagnostics,
    ) -> Option<Self> {
        Some(Self {
            driver: driver.clone(),
            files: files::read(given, &driver.run, problems)?,
            offline,
            volume_policies: OnceCell::new(),
        })
    }

    pub fn driver(&self) -> &DriverContext {
        &self.driver
    }

    /// The run that is held to this policy.
    pub fn run(&self) -> &RunContext {
        &self.driver.run
    }

    pub fn is_offline(&self) -> bool {
        self.offline
    }

    /// What forbids `what`, which runs native code outside a container.
    pub fn native_code(&self, what: &str) -> Option<Violation> {
        let rule = self.no_host_steps()?;
        let message = format!("{what} runs code on the host, which the operator's policy forbids");
        Some(
            Violation::new(Subject::Step, message, "use a container: give the step `docker`")
                .by(rule),
        )
    }

    /// What forbids `what`, which writes a file on the host.
    pub fn host_file(&self, what: &str) -> Option<Violation> {
        let rule = self.no_host_steps()?;
        let message =
            format!("{what} writes a file on the host, which the operator's policy forbids");
        Some(Violation::new(Subject::Step, message, "remove its `path`").by(rule))
    }

    /// Where a file says `host_steps: false`.
    fn no_host_steps(&self) -> Option<&Span> {
        self.files.iter().find_map(|rules| rules.no_host_steps.as_ref())
    }

    fn ceiling(&self) -> Ceiling<'_> {
        self.ceiling_before(self.files.len())
    }

    /// The limits of the files that come before the file with this index.
    fn ceiling_before(&self, file: usize) -> Ceiling<'_> {
        Ceiling { files: &self.files[..file], run: self.run() }
    }
}
