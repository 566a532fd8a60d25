//! Takes jobs, and runs each one here or passes it down its route. The driver has an agent in its
//! own process; in a container, the same binary is one.

mod serve;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use playbook_wire::{Event, Failure, Job, JobId, Outcome, Report, Returned, Signal};
use tokio::sync::watch;

pub use serve::serve;

use crate::action::Actions;
use crate::channel::{Link, queue};
use crate::route::Containers;

pub struct Agent {
    machine: Arc<Machine>,
    reports: queue::Sender<Report>,
    running: HashMap<JobId, Running>,
}

#[derive(Default)]
struct Machine {
    actions: Actions,
    containers: Containers,
}

struct Running {
    signal: watch::Sender<Option<Signal>>,
    task: tokio::task::JoinHandle<()>,
}

impl Agent {
    /// The agent, and where the events of all its jobs arrive.
    pub fn new() -> (Self, queue::Receiver<Report>) {
        let (reports, receiver) = queue::new();
        (Self { machine: Arc::default(), reports, running: HashMap::new() }, receiver)
    }

    pub fn start(&mut self, id: JobId, mut job: Job) {
        self.spawn(id, None, |machine, link| async move {
            match job.route.container.take() {
                Some(container) => machine.containers.run(&container, job, &link).await,
                None => machine.actions.run(job, &link).await,
            }
        });
    }

    pub fn signal(&self, id: JobId, signal: Signal) {
        if let Some(running) = self.running.get(&id) {
            running.signal.send_modify(|sent| *sent = (*sent).max(Some(signal)));
        }
    }

    /// Winds down, as the job `id`. Call it once all other jobs are done.
    pub fn finish(&mut self, id: JobId, signal: Option<Signal>) {
        self.spawn(id, signal, |machine, link| async move {
            machine.actions.finish(&link).await;
            Ok(Returned::NOTHING)
        });
    }

    /// Kills all that this agent started, and waits until it is gone.
    async fn abort(mut self) {
        for running in self.running.values() {
            running.signal.send_replace(Some(Signal::Kill));
        }
        for running in self.running.values_mut() {
            let _ = (&mut running.task).await;
        }
        let (_signal, killed) = watch::channel(Some(Signal::Kill));
        self.machine.actions.finish(&Link::new(JobId(0), queue::new().0, killed)).await;
    }

    fn spawn<F>(
        &mut self,
        id: JobId,
        signal: Option<Signal>,
        work: impl FnOnce(Arc<Machine>, Link) -> F,
    ) where
        F: Future<Output = Outcome> + Send + 'static,
    {
        let (signal, signalled) = watch::channel(signal);
        let link = Link::new(id, self.reports.clone(), signalled);
        // Whoever waits for `Done` must get it, even after a bug of ours.
        let work = AssertUnwindSafe(Box::pin(work(Arc::clone(&self.machine), link.clone())))
            .catch_unwind();
        let task = tokio::spawn(async move {
            let bug =
                |_| Err(Failure::system("playbook hit a bug of its own").hint("please report it"));
            link.emit(Event::Done(work.await.unwrap_or_else(bug)));
        });
        self.running.retain(|_, running| !running.task.is_finished());
        self.running.insert(id, Running { signal, task });
    }
}
