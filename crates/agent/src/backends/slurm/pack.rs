//! Feeds many tasks through a few Slurm jobs. Each of those jobs runs one task at a time, and takes
//! the task that has waited longest.

use std::collections::{HashMap, VecDeque};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use playbook_protocol::{
    AgentMessage, Failure, Job, JobEvent, JobId, Outcome, Signal, Slurm, Value,
};
use playbook_system::channel::{JobControls, JobLink, queue};
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use super::allocation::Allocation;
use super::cluster::Cluster;
use crate::backends::node::leave_queue;
use crate::backends::own_bug;

/// The packs of a run. Tasks share one if their folders and all their settings are equal.
#[derive(Default)]
pub struct Packs(Mutex<HashMap<String, Arc<Pack>>>);

struct Pack {
    cluster: Arc<Cluster>,
    slurm: Slurm,
    folder: PathBuf,
    run: RunContext,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Task>,
    /// How many tasks have come so far.
    arrivals: usize,
    /// How many Slurm jobs are queued or running.
    workers: usize,
    /// How many of the `workers` will not take a task soon, since they run one or are ending.
    busy: usize,
    /// The longest time that a task has taken.
    longest: Duration,
    /// A worker from an earlier generation takes no more tasks.
    generation: usize,
    /// The link of the latest task, which gets what the workers have to say.
    latest: Option<JobLink>,
    is_closed: bool,
    /// The signal that the run's shutdown has got.
    signal: Option<Signal>,
}

struct Task {
    number: usize,
    job: Job,
    link: JobLink,
    done: oneshot::Sender<Outcome>,
}

impl Packs {
    pub async fn run(
        &self,
        cluster: &Arc<Cluster>,
        mut slurm: Slurm,
        folder: PathBuf,
        job: Job,
        link: &JobLink,
    ) -> Outcome {
        let key = Slurm { name: String::new(), tasks_at_once: 0, ..slurm.clone() };
        let key = format!("{:?}", (key, &folder));
        slurm.tasks_at_once = slurm.tasks_at_once.min(slurm.pack.unwrap_or(1) as usize);
        let new = || {
            let cluster = Arc::clone(cluster);
            let state = watch::Sender::default();
            Arc::new(Pack { cluster, slurm, folder, run: link.run().clone(), state })
        };
        let pack = Arc::clone(lock(&self.0).entry(key).or_insert_with(new));
        pack.run(job, link).await
    }

    /// Gives later tasks new Slurm jobs. Call this when an image may have changed, since an agent
    /// remembers the images that it has used.
    pub fn renew(&self) {
        for pack in lock(&self.0).values() {
            pack.state.send_modify(|state| state.generation += 1);
        }
    }

    /// Ends all Slurm jobs. Call this once no task is left.
    pub async fn close(&self, link: &JobLink) {
        let packs: Vec<_> = std::mem::take(&mut *lock(&self.0)).into_values().collect();
        let mut signal = link.signal();
        loop {
            for pack in &packs {
                pack.state.send_modify(|state| {
                    state.is_closed = true;
                    state.signal = signal;
                    state.latest = Some(link.clone());
                });
            }
            let ended = async {
                for pack in &packs {
                    pack.until(|state| state.workers == 0).await;
                }
            };
            tokio::select! {
                () = ended => return,
                stronger = link.signal_after(signal) => signal = Some(stronger),
            }
        }
    }
}

impl Pack {
    async fn run(self: &Arc<Self>, mut job: Job, link: &JobLink) -> Outcome {
        job.process.stops_descendants = true;
        let (done, mut outcome) = oneshot::channel();
        let number = self.change(|state| {
            state.arrivals += 1;
            state.latest = Some(link.clone());
            state.waiting.push_back(Task { number: state.arrivals, job, link: link.clone(), done });
            state.arrivals
        });
        tokio::select! {
            outcome = &mut outcome => return outcome.unwrap_or_else(|_| Err(own_bug())),
            _ = link.signal_after(None) => {}
        }
        // A task that has left the line is stopped by its worker.
        self.change(|state| state.waiting.retain(|task| task.number != number));
        outcome.await.unwrap_or_else(|_| Err(Failure::step("it was stopped")))
    }

    /// Changes the state, and then starts as many workers as the waiting tasks can use.
    fn change<T: Default>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let limit = self.slurm.pack.unwrap_or(1) as usize;
        let mut answer = T::default();
        self.state.send_modify(|state| {
            answer = change(state);
            while state.workers < limit.min(state.busy + state.waiting.len()) {
                state.workers += 1;
                self.start_worker();
            }
        });
        answer
    }

    async fn until(&self, holds: impl Fn(&State) -> bool) {
        let _ = self.state.subscribe().wait_for(holds).await;
    }

    fn start_worker(self: &Arc<Self>) {
        let pack = Arc::clone(self);
        tokio::spawn(async move {
            let (sender, mut messages) = queue::new();
            let (link, controls) = JobLink::new(&pack.run, JobId(0), sender, None);
            let mut work = pin!(pack.work(&link, &controls));
            let mut signal = None;
            loop {
                tokio::select! {
                    biased;
                    Some(message) = messages.recv() => pack.tell(message),
                    () = &mut work => break,
                    () = pack.until(move |state| state.signal > signal) => {
                        signal = pack.state.borrow().signal;
                        controls.signal(signal.unwrap_or(Signal::Kill));
                    }
                }
            }
            pack.change(|state| {
                state.workers -= 1;
                state.busy -= 1;
            });
        });
    }

    /// Passes on what a worker has to say of its Slurm job.
    fn tell(&self, message: AgentMessage) {
        let state = self.state.borrow();
        let waiting = state.waiting.front().map(|task| &task.link);
        let link = match message.event {
            JobEvent::Situation(_) => waiting,
            JobEvent::Log(..) | JobEvent::Output(..) => waiting.or(state.latest.as_ref()),
            _ => None,
        };
        if let Some(link) = link {
            link.emit(message.event);
        }
    }

    /// The life of one Slurm job. The worker counts as busy when this returns.
    async fn work(self: &Arc<Self>, link: &JobLink, controls: &JobControls) {
        let Some(allocation) = self.allocate(link, controls).await else { return };
        let generation = self.state.borrow().generation;
        let mut is_fresh = true;
        loop {
            // Half as long again leaves room for tasks that differ.
            let fits = |state: &State| {
                state.generation == generation
                    && (is_fresh || allocation.clock.has_time_for(state.longest * 3 / 2))
            };
            let Some(task) = self.next_task(fits).await else { break };
            // Slurm may have ended the job while it was idle, which is no fault of the task's.
            if !is_fresh && !allocation.is_usable(link).await {
                self.change(|state| state.waiting.push_front(task));
                break;
            }
            let Task { job, link: of_task, done, .. } = task;
            if let Err(stopped) = leave_queue(&job, &of_task).await {
                self.change(|state| state.busy -= 1);
                let _ = done.send(Err(stopped));
                continue;
            }
            is_fresh = false;
            let began = Instant::now();
            let outcome = allocation.run(job, &of_task).await;
            of_task.emit(JobEvent::Ended);
            let is_usable = outcome.is_some() && allocation.is_usable(&of_task).await;
            let outcome = match outcome {
                Some(outcome) if is_usable => outcome,
                outcome => {
                    let _ = done.send(Box::pin(allocation.close(outcome, &of_task)).await);
                    return;
                }
            };
            self.change(|state| {
                state.busy -= 1;
                state.longest = state.longest.max(began.elapsed());
            });
            let _ = done.send(outcome);
            // The driver must hear of a failure before the next task asks whether it may start.
            tokio::task::yield_now().await;
        }
        let _ = Box::pin(allocation.close(Some(Ok(Value::Null)), link)).await;
    }

    /// Submits a Slurm job, and cancels it if it is no longer needed. A failure goes to the first
    /// waiting task. Without an allocation, the worker counts as busy.
    async fn allocate(
        self: &Arc<Self>,
        link: &JobLink,
        controls: &JobControls,
    ) -> Option<Allocation> {
        let mut allocating = Box::pin(self.cluster.allocate(&self.slurm, &self.folder, link));
        let allocated = tokio::select! {
            allocated = &mut allocating => allocated,
            () = self.idle() => {
                self.change(|state| state.busy += 1);
                controls.signal(Signal::Terminate);
                if let Ok(allocation) = allocating.await {
                    let _ = Box::pin(allocation.close(None, link)).await;
                }
                return None;
            }
        };
        let failure = match allocated {
            Ok(allocation) => return Some(allocation),
            Err(failure) => failure,
        };
        let first = self.change(|state| {
            state.busy += 1;
            state.waiting.pop_front()
        });
        if let Some(task) = first {
            let _ = task.done.send(Err(failure));
        }
        None
    }

    /// Resolves once no task has waited for a while, or the run ends.
    async fn idle(&self) {
        loop {
            self.until(|state| state.waiting.is_empty()).await;
            let arrivals = self.state.borrow().arrivals;
            let news = self.until(|state| state.arrivals > arrivals || state.is_closed);
            if tokio::time::timeout(self.run.heartbeat(), news).await.is_err()
                || self.state.borrow().is_closed
            {
                return;
            }
        }
    }

    /// Takes the next task. Returns `None` if none comes soon, or if the worker no longer `fits`.
    /// Either way the worker then counts as busy.
    async fn next_task(self: &Arc<Self>, fits: impl Fn(&State) -> bool) -> Option<Task> {
        let news = |state: &State| !state.waiting.is_empty() || state.is_closed || !fits(state);
        let _ = tokio::time::timeout(self.run.heartbeat(), self.until(news)).await;
        self.change(|state| {
            state.busy += 1;
            if fits(state) { state.waiting.pop_front() } else { None }
        })
    }
}
