//! The back ends that take a job one hop further, to another agent.

pub mod apptainer;
pub mod binary;
pub mod launcher;
pub mod node;
mod os_error;
pub mod peer;
pub mod relay;
pub mod slurm;
pub mod ssh;
pub mod transport;

use futures_util::future::BoxFuture;
use playbook_protocol::{Action, Failure, Hop, HopKind, Job, Outcome, Value};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;

/// Creates one back end of each kind, for one agent.
pub type Backends = fn() -> Vec<Box<dyn Backend>>;

/// The code for one kind of hop. An agent has one back end of each kind for a whole run.
pub trait Backend: Send + Sync {
    /// The kind of hop that this back end takes.
    fn kind(&self) -> HopKind;

    /// Passes `job` through `hop` to the next agent. `hop` is of this back end's kind, and has been
    /// taken off the job's route.
    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome>;

    /// Whether `action` is work for this back end itself, such as building an image.
    fn owns(&self, _action: &Action) -> bool {
        false
    }

    /// Performs an action that this back end owns, for a job with no hop left.
    fn perform<'a>(&'a self, _action: &'a Action, _link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async { Err(own_bug()) })
    }

    /// Called on the machine that is about to put `job` into a scheduler's queue, if the job's last
    /// hop is of this back end's kind. Returns the job's result if the job needs no node after all.
    fn before_queue<'a>(
        &'a self,
        _job: &'a mut Job,
        _link: &'a JobLink,
    ) -> BoxFuture<'a, Result<Option<Value>, Failure>> {
        Box::pin(async { Ok(None) })
    }

    /// Called before a job that runs on this machine or through another back end. The job still
    /// has its first hop.
    fn before_other_job<'a>(&'a self, _job: &'a Job, _link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }

    /// Called once for each `before_other_job`, when that job has ended.
    fn after_other_job(&self, _may_have_changed_images: bool) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// Whether the back end can be reached from this machine, as the fact called `fact` reports.
    /// Returns `None` for a fact that is not about this back end.
    fn is_available<'a>(
        &'a self,
        _fact: &'a str,
        _run: &'a RunContext,
    ) -> BoxFuture<'a, Option<bool>> {
        Box::pin(async { None })
    }

    /// Releases all that the back end holds. The agent calls this once all jobs are done.
    fn close<'a>(&'a self, link: &'a JobLink) -> BoxFuture<'a, ()>;
}

/// The failure of a job that has panicked, or has not reached the back end that it needs.
pub fn own_bug() -> Failure {
    Failure::system("playbook hit a bug of its own").hint("please report it")
}
