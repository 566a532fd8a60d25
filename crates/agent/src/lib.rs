//! Takes jobs, and runs each one here or passes it down its route. The driver has an agent in its
//! own process; in a container or on another machine, the same binary is one.

#![forbid(unsafe_code)]

pub mod actions;
pub mod backends;
mod deadline;
mod serve;
mod warden;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use playbook_protocol::{
    AgentMessage, Failure, Hop, Input, Job, JobEvent, JobId, Outcome, Signal, Value,
};
use playbook_system::channel::{JobControls, JobLink, queue};
use playbook_system::gpu::{GpuReservation, Visibility};
use playbook_system::run_context::RunContext;
pub use serve::{ServeOptions, serve};
use tokio::sync::mpsc;
pub use warden::AgentPolicy;

use self::backends::{Backend, Backends, misrouted};
use self::deadline::Deadlines;
use crate::actions::Actions;

/// The hidden subcommand that makes this binary an agent.
pub const AGENT_COMMAND: &str = "__agent";

pub struct Agent {
    run: RunContext,
    machine: Arc<Executor>,
    reports: queue::Sender<AgentMessage>,
    running: HashMap<JobId, Running>,
}

struct Executor {
    actions: Actions,
    backends: Vec<Box<dyn Backend>>,
}

struct Running {
    controls: JobControls,
    task: tokio::task::JoinHandle<()>,
}

impl Agent {
    /// The agent, and where the events of all its jobs arrive.
    pub fn new(run: &RunContext, backends: Backends) -> (Self, queue::Receiver<AgentMessage>) {
        let (reports, receiver) = queue::new();
        let machine = Arc::new(Executor { actions: Actions::default(), backends: backends() });
        (Self { run: run.clone(), machine, reports, running: HashMap::new() }, receiver)
    }

    pub fn start(&mut self, id: JobId, mut job: Job) {
        self.spawn(id, None, Deadlines::take_from(&mut job), |machine, link| async move {
            machine.run(job, &link).await
        });
    }

    pub fn signal(&self, id: JobId, signal: Signal) {
        if let Some(running) = self.running.get(&id) {
            running.controls.signal(signal);
        }
    }

    /// `None` if the job is over.
    pub fn input(&self, id: JobId) -> Option<mpsc::UnboundedSender<Input>> {
        self.running.get(&id).map(|running| running.controls.input.clone())
    }

    /// Winds down, as the job `id`. Call it once all other jobs are done.
    pub fn finish(&mut self, id: JobId, signal: Option<Signal>) {
        self.spawn(id, signal, Deadlines::default(), |machine, link| async move {
            machine.finish(&link).await;
            Ok(Value::Bool(is_alone()))
        });
    }

    /// Kills all that this agent started, and waits until it is gone.
    async fn abort(mut self) {
        for running in self.running.values() {
            running.controls.signal(Signal::Kill);
        }
        for running in self.running.values_mut() {
            let _ = (&mut running.task).await;
        }
        let (killed, _) = JobLink::new(&self.run, JobId(0), queue::new().0, Some(Signal::Kill));
        self.machine.finish(&killed).await;
    }

    fn spawn<F>(
        &mut self,
        id: JobId,
        signal: Option<Signal>,
        deadlines: Deadlines,
        work: impl FnOnce(Arc<Executor>, JobLink) -> F,
    ) where
        F: Future<Output = Outcome> + Send + 'static,
    {
        let (link, controls) = JobLink::new(&self.run, id, self.reports.clone(), signal);
        // Whoever waits for `Done` must get it, even after a bug of ours.
        let work = AssertUnwindSafe(Box::pin(work(Arc::clone(&self.machine), link.clone())))
            .catch_unwind();
        let own_controls = controls.clone();
        let task = tokio::spawn(async move {
            let bug =
                |_| Err(Failure::system("playbook hit a bug of its own").hint("please report it"));
            let work = work.map(|outcome| outcome.unwrap_or_else(bug));
            link.emit(JobEvent::Done(
                deadline::within(deadlines, work, &link, &own_controls).await,
            ));
        });
        self.running.retain(|_, running| !running.task.is_finished());
        self.running.insert(id, Running { controls, task });
    }
}

impl Executor {
    async fn run(&self, mut job: Job, link: &JobLink) -> Outcome {
        let next_hop = job.route.hops().next().map(Hop::kind);
        let taker = self.backends.iter().position(|backend| match next_hop {
            Some(kind) => backend.kind() == kind,
            None => backend.owns(&job.action),
        });
        let others = || (0..self.backends.len()).filter(|index| Some(*index) != taker);
        let may_change_images = next_hop.is_none() && job.action.delivery().is_some();
        for index in others() {
            self.backends[index].before_other_job(&job, link).await;
        }
        let outcome = match (job.route.take_first(), taker) {
            (Some(hop), Some(index)) => self.backends[index].run(hop, job, link).await,
            (Some(_), None) => Err(misrouted()),
            (None, Some(index)) => self.backends[index].perform(&job.action, link).await,
            (None, None) => Box::pin(self.run_here(job, link)).await,
        };
        for index in others() {
            self.backends[index].after_other_job(may_change_images).await;
        }
        outcome
    }

    async fn run_here(&self, mut job: Job, link: &JobLink) -> Outcome {
        let _lease = link.unless_signalled(lend_gpus(&mut job, link)).await?;
        self.actions.run(job, link).await
    }

    async fn finish(&self, link: &JobLink) {
        let closing = self.backends.iter().map(|backend| backend.close(link));
        tokio::join!(self.actions.finish(link), futures_util::future::join_all(closing));
    }
}

/// Whether this is the only process in its container, beside the init that has started it.
fn is_alone() -> bool {
    let own = std::process::id();
    let is_other = |entry: std::io::Result<std::fs::DirEntry>| {
        let Ok(entry) = entry else { return true };
        let number = entry.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
        number.is_some_and(|number| number != 1 && number != own)
    };
    nix::unistd::getppid().as_raw() <= 1
        && std::fs::read_dir("/proc").is_ok_and(|mut entries| !entries.any(is_other))
}

/// Lends a job outside a container the cards that it asks for.
async fn lend_gpus(job: &mut Job, link: &JobLink) -> Result<GpuReservation, Failure> {
    let environment = &mut job.environment;
    if environment.gpus == 0 {
        return Ok(GpuReservation::default());
    }
    let pool = Visibility::with(link.run(), &environment.variables).pool().await?;
    let lease = GpuReservation::take(&pool, environment.gpus as usize, link).await?;
    environment.variables.extend(lease.variables());
    environment.leased = true;
    Ok(lease)
}
