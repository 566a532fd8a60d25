//! Slurm jobs that are elements of job arrays. An element needs no process on this machine: its
//! script starts a relay, which connects back.

mod line;
mod sbatch;
mod spool;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use playbook_protocol::{Failure, Level, Slurm};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use tokio::sync::{Mutex, Notify};

use self::line::Line;
use self::sbatch::Sbatch;
pub use self::sbatch::{job_id, unfit_option};
pub use self::spool::Element;
use self::spool::Spool;
use super::allocation::{Allocation, Holder, ended_early};
use super::callback::ExpectedRanks;
use super::causes::EndCause;
use super::cluster::Cluster;
use super::queue::JobState;
use crate::backends::relay::NotStarted;

#[derive(Default)]
pub struct Arrays {
    open: Mutex<Option<Open>>,
    /// Whether an element of this run has reached playbook.
    has_worked: AtomicBool,
    /// Whether arrays have turned out not to work on this cluster.
    is_given_up: AtomicBool,
}

/// What exists from the first array of a run on.
struct Open {
    spool: Spool,
    lines: HashMap<Sbatch, Arc<Line>>,
}

impl Arrays {
    /// Submits an element, and waits until its agents have started. Returns `None` if the job needs
    /// an `srun` instead, which either works or gives Slurm's own error. The step has not begun then.
    pub async fn allocate(
        &self,
        cluster: &Arc<Cluster>,
        slurm: &Slurm,
        folder: &Path,
        link: &JobLink,
    ) -> Result<Option<Allocation>, Failure> {
        if self.is_given_up.load(Relaxed) {
            return Ok(None);
        }
        let (expected, tickets) = match ExpectedRanks::new(cluster, slurm, folder, link).await {
            Ok(expected) => expected,
            Err(failure) if link.signal().is_some() => return Err(failure),
            Err(failure) => {
                self.give_up(&failure.message, link);
                return Ok(None);
            }
        };
        let shared = self.line(cluster, Sbatch::new(slurm, folder)?, link.run()).await?;
        let submitted = link.unless_signalled(shared.submit(tickets, link).map(Ok)).await?;
        let Some((element, pending)) = submitted else { return Ok(None) };
        let id = element.id();
        let arrived = Notify::new();
        let waiting = async {
            tokio::select! {
                state = cluster.queue.report_waiting(slurm, &id, link) => return state,
                () = arrived.notified() => drop(pending),
            }
            self.has_worked.store(true, Relaxed);
            // One rank may have connected, and another never will.
            loop {
                tokio::time::sleep(link.run().heartbeat() * 12).await;
                let now = tokio::time::Instant::now();
                match cluster.queue.state(slurm, &id, now, link.run()).await {
                    Some(state) if state.is_final() => return Ok(state),
                    _ => {}
                }
            }
        };
        let started = async {
            Ok(tokio::select! {
                biased;
                state = waiting => Err(state?),
                ranks = expected.started(|| arrived.notify_one(), link) => Ok(ranks),
            })
        };
        match link.unless_signalled(started).await? {
            Ok(Ok(ranks)) => {
                self.has_worked.store(true, Relaxed);
                Ok(Some(Allocation::new(cluster, slurm, id, ranks, Holder::Element(element), link)))
            }
            Ok(Err(why @ NotStarted::Setup { .. })) => {
                Err(why.failure(&id).unwrap_or_else(|| ended_early(&id)))
            }
            Ok(Err(NotStarted::Lost)) => {
                let cause = element.explain(cluster, slurm, None, link.run());
                let cause = link.unless_signalled(cause.map(Ok)).await?;
                Err(cause.unwrap_or_else(|| element.with_log(ended_early(&id))))
            }
            Err(state) => self.after_false_start(&element, &state, link).map(|()| None),
        }
    }

    /// Fails if an element that has ended before its step began must not be submitted again.
    fn after_false_start(
        &self,
        element: &Element,
        state: &JobState,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let id = element.id();
        let printed = element.log_tail();
        // Slurm keeps no record of an element that was cancelled while it waited.
        let name =
            if state.is_unlisted() && printed.is_empty() { "CANCELLED" } else { &state.name };
        match EndCause::of_state(name, "") {
            Some(EndCause::NodeFailure | EndCause::Preempted) => {}
            Some(cause) => return Err(cause.failure(&format!("job {id}"))),
            None => {
                let why = format!("job {id} ended before its step began: {name} {printed}");
                if self.has_worked.load(Relaxed) {
                    link.log(Level::Warn, format!("It is submitted again, since {why}"));
                } else {
                    self.give_up(&why, link);
                }
            }
        }
        Ok(())
    }

    fn give_up(&self, why: &str, link: &JobLink) {
        if !self.is_given_up.swap(true, Relaxed) {
            link.log(Level::Warn, format!("Each task gets an `srun` of its own, since {why}"));
        }
    }

    async fn line(
        &self,
        cluster: &Arc<Cluster>,
        sbatch: Sbatch,
        run: &RunContext,
    ) -> Result<Arc<Line>, Failure> {
        let mut guard = self.open.lock().await;
        let open = match &mut *guard {
            Some(open) => open,
            empty => empty.insert(Open { spool: Spool::open(run)?, lines: HashMap::new() }),
        };
        let line = open.lines.entry(sbatch).or_insert_with_key(|sbatch| {
            Arc::new(Line::start(Arc::clone(cluster), sbatch.clone(), open.spool.handle(), run))
        });
        Ok(Arc::clone(line))
    }

    /// Cancels what is left in the queue. Call this once no element is in use.
    pub async fn close(&self) {
        if let Some(Open { spool, lines }) = self.open.lock().await.take() {
            drop(lines);
            spool.close().await;
        }
    }
}

impl Element {
    /// The failure of an element whose agent has gone or whose step was killed. Returns `lost` if
    /// Slurm knows of no cause.
    pub async fn explain(
        &self,
        cluster: &Cluster,
        slurm: &Slurm,
        lost: Option<Failure>,
        run: &RunContext,
    ) -> Option<Failure> {
        let id = self.id();
        let mut cause = EndCause::of_stderr(&self.log_tail());
        if cause.is_none() {
            let state = cluster.queue.final_state(slurm, &id, run).await.unwrap_or_default();
            let printed = self.log_tail();
            cause = EndCause::of_stderr(&printed).or(EndCause::of_state(&state.name, &printed));
        }
        let failure = cause.map(|cause| cause.failure(&format!("job {id}")));
        failure.or(lost.map(|lost| self.with_log(lost)))
    }

    fn with_log(&self, failure: Failure) -> Failure {
        match self.log_tail() {
            tail if tail.is_empty() => failure,
            tail => failure.hint(format!("the job printed:\n{tail}")),
        }
    }
}
