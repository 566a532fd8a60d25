//! The back ends that take a job one hop further, to another agent.

pub mod binary;
mod os_error;
pub mod peer;
pub mod slurm;
pub mod ssh;
pub mod transport;

use futures_util::future::BoxFuture;
use playbook_protocol::{Job, Outcome};
use playbook_system::channel::Link;

/// Creates one back end of each kind, for one agent.
pub type Backends = fn() -> Vec<Box<dyn Backend>>;

/// One way of reaching the place where a job runs. An agent has one of each kind for a whole run.
pub trait Backend: Send + Sync {
    /// Whether the next hop of `job`, or else its action, belongs to this back end.
    fn takes(&self, job: &Job) -> bool;

    /// Runs a job that this back end takes.
    fn run<'a>(&'a self, job: Job, link: &'a Link) -> BoxFuture<'a, Outcome>;

    /// Called before a job that runs on this machine or through another back end.
    fn before_other_job<'a>(&'a self, _job: &'a Job, _link: &'a Link) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }

    /// Called once for each `before_other_job`, when that job has ended.
    fn after_other_job(&self, _may_have_changed_images: bool) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// Whether the back end can be reached from this machine, as the fact called `fact` reports.
    /// Returns `None` for a fact that is not about this back end.
    fn is_available<'a>(&'a self, _fact: &'a str) -> BoxFuture<'a, Option<bool>> {
        Box::pin(async { None })
    }

    /// Releases all that the back end holds. The agent calls this once all jobs are done.
    fn close<'a>(&'a self, link: &'a Link) -> BoxFuture<'a, ()>;
}
