//! Runs a plan to its summary, for the library and for the command line.

use std::thread;

use playbook_driver::plan::{Plan, Step};
use playbook_driver::schedule;
use playbook_driver::schedule::{Frontend, Secrets, Summary};
use playbook_format::diagnostic::Diagnostics;

use crate::Options;

/// How many jobs may be in a back end's queue, unless `jobs` is given.
const QUEUED: usize = 64;

/// A plan with all that the scheduler needs to run it.
pub struct RunnablePlan {
    pub plan: Plan,
    options: schedule::Options,
    secrets: Secrets,
}

impl RunnablePlan {
    /// Moves the secrets out of the run's variables, and decides how many tasks run at once.
    pub fn new(plan: Plan, options: &Options) -> Self {
        // Counting the cores costs as much as a step, and most playbooks are one line of steps.
        let is_serial = plan.mode.attended || is_sequential(&plan);
        let jobs = if is_serial {
            None
        } else {
            options.jobs.or_else(|| thread::available_parallelism().ok())
        };
        let has_own_queue =
            !is_serial && options.jobs.is_none() && plan.steps.iter().any(Step::is_queued);
        let options = schedule::Options {
            jobs: jobs.map_or(1, usize::from),
            queued: has_own_queue.then_some(QUEUED),
            keep_going: options.keep_going,
            resume: options.resume,
            force: options.force,
            dry: false,
        };
        Self { secrets: Secrets::take_from_environment(&plan), plan, options }
    }

    /// For a dry run, which goes through the plan one task at a time, and starts no step.
    pub fn dry(plan: Plan, options: &Options) -> Self {
        let options = schedule::Options {
            jobs: 1,
            queued: None,
            keep_going: true,
            resume: options.resume,
            force: options.force,
            dry: true,
        };
        Self { secrets: Secrets::take_from_environment(&plan), plan, options }
    }

    /// Reads the secrets that need no command, so that a missing one is found before any step.
    pub async fn read_secrets(&self, problems: &mut Diagnostics) {
        Box::pin(self.secrets.read_ahead(&self.plan, problems)).await;
    }

    /// Call this once, since the run uses up the secrets.
    pub async fn run(&mut self, frontend: Frontend<'_>) -> Summary {
        let secrets = std::mem::take(&mut self.secrets);
        Box::pin(schedule::run(&self.plan, self.options, secrets, frontend)).await
    }
}

/// Whether no two tasks of `plan` could run at once.
fn is_sequential(plan: &Plan) -> bool {
    let is_single =
        |step: &Step| step.followers.len() <= 1 && !step.has_matrix() && !step.is_fork();
    plan.steps.iter().all(is_single)
        && plan.steps.iter().filter(|step| step.waits.is_empty()).count() <= 1
}
