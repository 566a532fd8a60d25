//! The operator's rules. No plugin is loaded or called, and no job reaches an agent, except through
//! this module.

mod breach;
mod ceiling;
mod containers;
mod delivery;
mod far;
mod files;
mod gate;
mod host_calls;
mod loading;
mod volumes;

use std::path::PathBuf;

use playbook_wire::{Action, Failure, Job, Route};
use tokio::sync::OnceCell;

pub use breach::{Breach, Subject};
pub use gate::Gate;

use self::ceiling::Ceiling;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::spec::Rules;

/// Every file must allow a thing, so one more can only narrow.
pub struct Policy {
    files: Vec<Rules>,
    /// Whether remote plugins may come only from the cache.
    offline: bool,
    /// Loaded for the first container, in the order in which they are applied.
    volume_policies: OnceCell<Result<Vec<volumes::Imposed>, Vec<Diagnostic>>>,
}

impl Policy {
    /// The machine's and the user's files, and then `given`. `None` refuses the run.
    pub fn read(given: &[PathBuf], offline: bool, problems: &mut Diagnostics) -> Option<Self> {
        Some(Self {
            files: files::read(given, problems)?,
            offline,
            volume_policies: OnceCell::new(),
        })
    }

    pub fn is_offline(&self) -> bool {
        self.offline
    }

    /// All that forbids running `action` at the end of `route`.
    pub fn breaches(&self, action: &Action, route: &Route) -> Vec<Breach> {
        // With no `..`, so that a new kind of hop cannot be added without a rule for it.
        let Route { remote, slurm, container } = route;
        let mut breaches = self.far_breaches(remote.as_deref(), slurm.as_deref());
        if let Action::Deliver { work, .. } = action {
            breaches.extend(self.files.iter().flat_map(|rules| delivery::breaches(rules, work)));
            return breaches;
        }
        match action.plugin() {
            None if matches!(action, Action::Identify) => {}
            Some(plugin) => breaches.extend(self.ceiling().breaches(plugin, container.is_none())),
            None if container.is_none() => breaches.extend(self.native_code("this step")),
            None => {}
        }
        if let Some(container) = container {
            breaches.extend(
                self.files.iter().flat_map(|rules| containers::breaches(rules, container, &[])),
            );
        }
        breaches
    }

    /// What forbids `what`, which runs native code outside a container.
    pub fn native_code(&self, what: &str) -> Option<Breach> {
        let rule = self.files.iter().find_map(|rules| rules.no_host_steps.as_ref())?;
        let message = format!("{what} runs code on the host, which the operator's policy forbids");
        Some(
            Breach::new(Subject::Step, message, "use a container: give the step `docker`").by(rule),
        )
    }

    /// What forbids `what`, which writes a file on the host.
    pub fn host_file(&self, what: &str) -> Option<Breach> {
        let rule = self.files.iter().find_map(|rules| rules.no_host_steps.as_ref())?;
        let message =
            format!("{what} writes a file on the host, which the operator's policy forbids");
        Some(Breach::new(Subject::Step, message, "remove its `path`").by(rule))
    }

    /// `job` with its defaults shrunk to fit, unless it is forbidden.
    fn admit(&self, mut job: Job) -> Result<Job, Failure> {
        Breach::refuse(self.breaches(&job.action, &job.route))?;
        if let Some(plugin) = job.action.plugin_mut() {
            self.ceiling().shrink(plugin);
        }
        for container in job.route.container.iter_mut().chain(job.action.containers()) {
            self.files.iter().for_each(|rules| containers::shrink(rules, container));
        }
        Ok(job)
    }

    fn ceiling(&self) -> Ceiling<'_> {
        Ceiling(&self.files)
    }
}
