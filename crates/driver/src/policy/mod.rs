//! Enforces the operator's policy. No plugin is loaded or called, and no job reaches an agent,
//! except through this module.

mod admission;
mod built_images;
mod caches;
mod candidate;
mod ceiling;
mod containers;
mod delivery;
mod engines;
mod files;
mod gate;
mod grants;
mod hops;
mod host_calls;
mod job;
pub(crate) mod kubernetes;
mod listed;
mod loading;
mod local;
mod observers;
mod relocation;
mod remote_playbook;
mod sampler;
mod slurm_requests;
mod step_limits;
#[cfg(test)]
pub(crate) mod tests;
mod users;
mod violation;
mod volumes;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Mutex;

pub use admission::{AdmissionPlugin, AdmissionStep, Denial};
pub use candidate::{Candidate, Stage};
pub(crate) use ceiling::covers;
pub use files::standard_paths;
pub use gate::Gate;
pub use local::LocalPolicy;
pub use observers::AdmittedObserver;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span};
use playbook_format::spec::{PluginDeclaration, Rules};
use playbook_system::run_context::RunContext;
pub use sampler::Sampler;
use tokio::sync::OnceCell;
pub use violation::{Subject, Violation};

use self::ceiling::Ceiling;
use crate::DriverContext;

/// The rules of all policy files. Every file must allow a request, so an additional file can only
/// narrow the policy.
pub struct Policy {
    driver: DriverContext,
    files: Vec<Rules>,
    /// The operator's admission plugins, which the check or the first task loads.
    admission: OnceCell<Result<Vec<AdmissionPlugin>, Vec<Diagnostic>>>,
    /// Whether remote plugins may come only from the cache.
    offline: bool,
    /// The declaration of each plugin that has been loaded for the playbook.
    granted: Mutex<Vec<PluginDeclaration>>,
    /// The ids of the images that the run has built under a name that it may use.
    built_images: Mutex<HashSet<String>>,
    /// The operator's volume policies, in the order in which they are applied. The first container
    /// loads them.
    volume_policies: OnceCell<Result<Vec<volumes::OperatorVolumePolicy>, Vec<Diagnostic>>>,
}

impl Policy {
    /// Reads the machine's and the user's policy files, and then the `given` files. `None` means
    /// that the run is refused.
    pub fn read(
        driver: &DriverContext,
        given: &[PathBuf],
        offline: bool,
        problems: &mut Diagnostics,
    ) -> Option<Self> {
        Some(Self::new(driver, files::read(given, &driver.run, problems)?, offline))
    }

    /// The policy of the files that have no mistake. It serves only to tell their observers that
    /// another file has refused the run.
    pub fn of_valid_files(driver: &DriverContext, given: &[PathBuf], offline: bool) -> Self {
        Self::new(driver, files::read_valid(given, &driver.run), offline)
    }

    fn new(driver: &DriverContext, files: Vec<Rules>, offline: bool) -> Self {
        Self {
            driver: driver.clone(),
            files,
            admission: OnceCell::new(),
            offline,
            granted: Mutex::default(),
            built_images: Mutex::default(),
            volume_policies: OnceCell::new(),
        }
    }

    pub fn driver(&self) -> &DriverContext {
        &self.driver
    }

    /// The run that this policy applies to.
    pub fn run(&self) -> &RunContext {
        &self.driver.run
    }

    /// The rules of each file, in the order in which the files are read.
    pub fn files(&self) -> &[Rules] {
        &self.files
    }

    pub fn is_offline(&self) -> bool {
        self.offline
    }

    /// The violation, if any, of running native code outside a container. `what` names that code in
    /// the message.
    pub fn native_code(&self, what: &str) -> Option<Violation> {
        let rule = self.no_host_steps()?;
        let message = format!("{what} runs code on the host, which the operator's policy forbids");
        Some(
            Violation::new(Subject::Step, message, "use a container: give the step `docker`")
                .by(rule),
        )
    }

    /// The violation, if any, of writing a file on the host. `what` names the writer in the
    /// message.
    pub fn host_file(&self, what: &str) -> Option<Violation> {
        let rule = self.no_host_steps()?;
        let message =
            format!("{what} writes a file on the host, which the operator's policy forbids");
        Some(Violation::new(Subject::Step, message, "remove its `path`").by(rule))
    }

    /// The violation, if any, of sending a request to a server on the host for `ready.http`.
    fn host_request(&self) -> Option<Violation> {
        let rule = self.no_host_steps()?;
        let message = "the `http` of its `ready` sends a request from the host, \
            which the operator's policy forbids";
        Some(Violation::new(Subject::Step, message.into(), "wait for its `port` alone").by(rule))
    }

    /// Whether the operator has a volume policy, which reviews the files that a playbook reads.
    pub fn reviews_paths(&self) -> bool {
        self.files.iter().any(|rules| !rules.volume_policies.is_empty())
    }

    /// The location of the first `host_steps: false`.
    fn no_host_steps(&self) -> Option<&Span> {
        self.files.iter().find_map(|rules| rules.no_host_steps.as_ref())
    }

    fn ceiling(&self) -> Ceiling<'_> {
        self.ceiling_before(self.files.len())
    }

    /// The plugin limits of the policy files that come before the index `file`.
    fn ceiling_before(&self, file: usize) -> Ceiling<'_> {
        Ceiling {
            files: &self.files[..file],
            run: self.run(),
            is_for_operator: file < self.files.len(),
        }
    }
}
