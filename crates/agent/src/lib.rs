//! The agent takes jobs, and runs each one on this machine or passes it down its route. The driver
//! has an agent in its own process. In a container or on a remote machine, the same binary runs as
//! an agent.

#![forbid(unsafe_code)]

pub mod actions;
pub mod backends;
pub mod container;
mod deadline;
mod policy;
mod serve;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use playbook_protocol::{
    AgentMessage, Failure, Hop, HopKind, Input, Job, JobEvent, JobId, Outcome, Signal, Value,
};
use playbook_system::channel::{JobControls, JobLink, queue};
use playbook_system::gpu::{GpuReservation, Visibility};
use playbook_system::run_context::RunContext;
pub use policy::AgentPolicy;
pub use serve::{ServeOptions, serve};
use tokio::sync::mpsc;

use self::backends::{Backend, Backends, own_bug};
use self::deadline::Deadlines;
use crate::actions::Actions;

/// The hidden subcommand that makes this binary an agent.
pub const AGENT_COMMAND: &str = "__agent";

/// Starts and signals jobs, and sends their events to one queue.
pub struct Agent {
    run: RunContext,
    executor: Arc<Executor>,
    messages: queue::Sender<AgentMessage>,
    running: HashMap<JobId, RunningJob>,
}

/// The actions and back ends that all jobs of an agent share.
struct Executor {
    actions: Actions,
    backends: Vec<Box<dyn Backend>>,
}

struct RunningJob {
    controls: JobControls,
    task: tokio::task::JoinHandle<()>,
    /// The job, if it is a build that this machine's policy judges again by its Dockerfile.
    build: Option<Arc<Job>>,
}

impl Agent {
    /// Returns the agent, and the queue that receives the events of all its jobs.
    pub fn new(run: &RunContext, backends: Backends) -> (Self, queue::Receiver<AgentMessage>) {
        let (messages, receiver) = queue::new();
        let executor = Arc::new(Executor { actions: Actions::default(), backends: backends() });
        (Self { run: run.clone(), executor, messages, running: HashMap::new() }, receiver)
    }

    pub fn start(&mut self, id: JobId, mut job: Job) {
        self.spawn(id, None, Deadlines::take_from(&mut job), |executor, link| async move {
            executor.run(job, &link).await
        });
    }

    pub fn signal(&self, id: JobId, signal: Signal) {
        if let Some(running) = self.running.get(&id) {
            running.controls.signal(signal);
        }
    }

    /// The sender for the job's input, or `None` if the job has ended.
    pub fn input(&self, id: JobId) -> Option<mpsc::UnboundedSender<Input>> {
        self.running.get(&id).map(|running| running.controls.input.clone())
    }

    /// Closes workers and back ends, as the job `id`. Call this once all other jobs are done.
    pub fn finish(&mut self, id: JobId, signal: Option<Signal>) {
        self.spawn(id, signal, Deadlines::default(), |executor, link| async move {
            executor.finish(&link).await;
            Ok(Value::Bool(is_alone()))
        });
    }

    /// Kills every job and process that this agent started, and waits until all are gone.
    async fn abort(mut self) {
        for running in self.running.values() {
            running.controls.signal(Signal::Kill);
        }
        for running in self.running.values_mut() {
            let _ = (&mut running.task).await;
        }
        let (killed, _) = JobLink::new(&self.run, JobId(0), queue::new().0, Some(Signal::Kill));
        self.executor.finish(&killed).await;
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
        let (link, controls) = JobLink::new(&self.run, id, self.messages.clone(), signal);
        // The driver waits for `Done`, so that event must be sent even after a panic.
        let work = AssertUnwindSafe(Box::pin(work(Arc::clone(&self.executor), link.clone())))
            .catch_unwind();
        let own_controls = controls.clone();
        let task = tokio::spawn(async move {
            let work = work.map(|outcome| outcome.unwrap_or_else(|_| Err(own_bug())));
            link.emit(JobEvent::Done(
                deadline::within(deadlines, work, &link, &own_controls).await,
            ));
        });
        self.running.retain(|_, running| !running.task.is_finished());
        self.running.insert(id, RunningJob { controls, task, build: None });
    }
}

impl Executor {
    async fn run(&self, mut job: Job, link: &JobLink) -> Outcome {
        let next_hop = job.route.hops().next().map(Hop::kind);
        if next_hop.is_some_and(HopKind::shares_files)
            && let last_hop = job.route.hops().last().map(Hop::kind)
            && let Some(backend) =
                self.backends.iter().find(|backend| Some(backend.kind()) == last_hop)
            && let Some(result) = backend.before_queue(&mut job, link).await?
        {
            return Ok(result);
        }
        let chosen = self.backends.iter().position(|backend| match next_hop {
            Some(kind) => backend.kind() == kind,
            None => backend.owns(&job.action),
        });
        let others = || (0..self.backends.len()).filter(|index| Some(*index) != chosen);
        let may_change_images = next_hop.is_none() && job.action.delivery().is_some();
        for index in others() {
            self.backends[index].before_other_job(&job, link).await;
        }
        let outcome = match (job.route.take_first(), chosen) {
            (Some(hop), Some(index)) => self.backends[index].run(hop, job, link).await,
            (Some(_), None) => Err(own_bug()),
            (None, Some(index)) => self.backends[index].perform(&job.action, link).await,
            (None, None) => Box::pin(self.run_here(job, link)).await,
        };
        for index in others() {
            self.backends[index].after_other_job(may_change_images).await;
        }
        outcome
    }

    async fn run_here(&self, mut job: Job, link: &JobLink) -> Outcome {
        let _reservation = link.unless_signalled(reserve_gpus(&mut job, link)).await?;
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

/// Reserves the GPUs that a job outside a container asks for.
async fn reserve_gpus(job: &mut Job, link: &JobLink) -> Result<GpuReservation, Failure> {
    let options = &mut job.process;
    if options.gpus == 0 {
        return Ok(GpuReservation::default());
    }
    let pool = Visibility::with(link.run(), &options.variables).pool().await?;
    let mut reservation = GpuReservation::take(&pool, options.gpus as usize, link).await?;
    if options.background.is_some() {
        reservation.mark_as_background()?;
    }
    options.variables.extend(reservation.variables());
    options.has_reserved_gpus = true;
    Ok(reservation)
}
