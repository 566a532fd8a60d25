//! Gathers the tasks that ask for the same resources, and submits them as few, large arrays.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use playbook_protocol::{Failure, JobEvent, Level};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::sbatch::{Answer, Sbatch};
use super::spool::{Element, SpoolHandle};
use crate::backends::relay::Ticket;
use crate::backends::slurm::causes::{self, Obstacle};
use crate::backends::slurm::cluster::Cluster;

/// Slurm's default for `MaxArraySize` allows this many elements.
const MAX_ELEMENTS: usize = 1000;
/// An array is submitted once no task has come for this long.
const QUIET_TIME: Duration = Duration::from_millis(100);
/// The least time between two arrays that are not full, and the longest wait for more tasks.
const INTERVAL: Duration = Duration::from_secs(1);

pub struct Line {
    requests: mpsc::UnboundedSender<Request>,
    /// Dropping this ends the submitter.
    _submitting: JoinSet<()>,
}

struct Request {
    tickets: Vec<Ticket>,
    link: JobLink,
    reply: oneshot::Sender<(Element, Pending)>,
}

/// Counts an element as waiting in Slurm's queue, until this value is dropped.
pub struct Pending(watch::Sender<usize>);

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Line {
    pub fn start(
        cluster: Arc<Cluster>,
        sbatch: Sbatch,
        spool: SpoolHandle,
        run: &RunContext,
    ) -> Self {
        let (requests, received) = mpsc::unbounded_channel();
        let submitter = Submitter {
            cluster,
            sbatch,
            spool,
            link: JobLink::detached(run),
            received,
            gathered: VecDeque::new(),
            pending: watch::Sender::new(0),
            largest: MAX_ELEMENTS,
            room: usize::MAX,
            submitted_at: None,
        };
        Self { requests, _submitting: JoinSet::from_iter([submitter.run()]) }
    }

    /// Resolves once the element is in Slurm's queue, or with `None` if `sbatch` refuses it.
    pub async fn submit(&self, tickets: Vec<Ticket>, link: &JobLink) -> Option<(Element, Pending)> {
        let (reply, element) = oneshot::channel();
        self.requests.send(Request { tickets, link: link.clone(), reply }).ok()?;
        element.await.ok()
    }
}

struct Submitter {
    cluster: Arc<Cluster>,
    sbatch: Sbatch,
    spool: SpoolHandle,
    /// A link that no task's signal reaches.
    link: JobLink,
    received: mpsc::UnboundedReceiver<Request>,
    gathered: VecDeque<Request>,
    pending: watch::Sender<usize>,
    /// The most elements that the cluster allows in one array, as far as is known.
    largest: usize,
    /// A guess at how many more jobs the cluster takes from this user.
    room: usize,
    submitted_at: Option<Instant>,
}

impl Submitter {
    async fn run(mut self) {
        while self.gather().await.is_some() {
            let Err(failure) = self.submit().await else { continue };
            if let Some(first) = self.gathered.front() {
                let why = failure.message;
                first
                    .link
                    .log(Level::Warn, format!("Each task gets an `srun` of its own, since {why}"));
            }
            return;
        }
    }

    /// Waits until it is time for the next array. While the cluster has more of these jobs waiting
    /// than the array would add, it loses nothing by a later and larger one.
    async fn gather(&mut self) -> Option<()> {
        if self.gathered.is_empty() {
            self.gathered.push_back(self.received.recv().await?);
        }
        let latest = Instant::now() + INTERVAL;
        let earliest = self.submitted_at.map_or_else(Instant::now, |last| last + INTERVAL);
        let mut pending = self.pending.subscribe();
        while self.gathered.len() < self.largest {
            let size = self.gathered.len().min(self.room);
            let due = async {
                let quiet = latest.min(Instant::now() + QUIET_TIME);
                tokio::time::sleep_until(quiet.max(earliest)).await;
                let _ = pending.wait_for(|count| *count <= size).await;
            };
            tokio::select! {
                biased;
                request = self.received.recv() => self.gathered.push_back(request?),
                () = due => break,
            }
        }
        Some(())
    }

    /// Submits the next array, and waits while the cluster takes no more jobs.
    async fn submit(&mut self) -> Result<(), Failure> {
        let cluster = Arc::clone(&self.cluster);
        let mut turn = cluster.throttle.enter().await;
        let mut last_obstacle = None;
        loop {
            self.gathered.retain(|request| !request.reply.is_closed());
            let size = self.gathered.len().min(self.largest).min(self.room);
            if size == 0 {
                return Ok(());
            }
            let tickets: Vec<_> = self.gathered.iter().take(size).map(|it| &*it.tickets).collect();
            let answer = self.sbatch.submit(&tickets, &cluster.binary, &self.spool, &self.link);
            let stderr = match answer.await? {
                Answer::Queued { id, files } => {
                    self.pending.send_modify(|count| *count += size);
                    let elements = self.spool.elements(id, files);
                    for (request, element) in self.gathered.drain(..size).zip(elements) {
                        let _ = request.reply.send((element, Pending(self.pending.clone())));
                    }
                    self.room = self.room.saturating_mul(2);
                    self.submitted_at = Some(Instant::now());
                    return Ok(());
                }
                Answer::Refused(stderr) => stderr,
            };
            match Obstacle::of_sbatch(&stderr) {
                Some(Obstacle::SubmitLimit) if size > 1 => self.room = size / 2,
                Some(obstacle) => {
                    if last_obstacle.replace(obstacle) != Some(obstacle) {
                        let text = format!("It waits to be submitted: {obstacle}");
                        self.gathered[0].link.emit(JobEvent::Situation(text));
                    }
                    turn.wait().await;
                }
                None if size > 1 && causes::is_array_too_large(&stderr) => self.largest = size / 2,
                None => {
                    let errors = causes::errors_on_one_line(&stderr);
                    return Err(Failure::system(format!("`sbatch` takes no job array: {errors}")));
                }
            }
        }
    }
}
