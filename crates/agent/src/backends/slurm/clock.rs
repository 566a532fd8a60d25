//! Follows a running Slurm job's time limit.
//!
//! Slurm's own `--signal` comes up to a minute early, would reach the agent too, and does not exist
//! for a step inside an allocation. So playbook asks for the time that is left, and keeps the time
//! itself.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use playbook_protocol::Slurm;
use playbook_system::run_context::RunContext;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::cluster::Cluster;
use super::queue::{JobState, MIN_INTERVAL};

/// By default a step gets a tenth of the time limit to save its work, and at most this long.
const DEFAULT_NOTICE: Duration = Duration::from_mins(1);

/// How long before the signal the time limit is read once more, since it may have been raised.
const LAST_CHECK: Duration = MIN_INTERVAL.saturating_mul(3);

/// The pauses before the first `squeue` and between later ones, in heartbeats. No time limit is
/// shorter than a minute, and Slurm forgets a job five minutes after its end.
const FIRST_PAUSE: u32 = 6;
const LONGEST_PAUSE: u32 = 48;

pub struct Clock {
    reading: watch::Receiver<Reading>,
    /// Dropping this ends the polling.
    _polling: JoinSet<()>,
}

#[derive(Clone, Copy, Default)]
struct Reading {
    /// When the step is to get its signal, or without one, when the job ends.
    deadline: Option<Instant>,
    has_ended: bool,
}

impl Clock {
    pub fn start(cluster: &Arc<Cluster>, slurm: &Slurm, id: &str, run: &RunContext) -> Self {
        let (sender, reading) = watch::channel(Reading::default());
        let polling = poll(Arc::clone(cluster), slurm.clone(), id.into(), run.clone(), sender);
        Self { reading, _polling: JoinSet::from_iter([polling]) }
    }

    /// Whether a task that starts now and takes `time` ends before the deadline, as far as that is
    /// known.
    pub fn has_time_for(&self, time: Duration) -> bool {
        self.reading.borrow().deadline.is_none_or(|deadline| Instant::now() + time < deadline)
    }

    /// Resolves when the step is to get its signal.
    pub async fn deadline(&self) {
        let mut reading = self.reading.clone();
        loop {
            let deadline = reading.borrow_and_update().deadline;
            tokio::select! {
                () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now)),
                    if deadline.is_some() => return,
                Ok(()) = reading.changed() => {}
                else => return pending().await,
            }
        }
    }

    /// Resolves once Slurm lists the job as ended. A node that has lost power closes no connection.
    pub async fn ended(&self) {
        if self.reading.clone().wait_for(|reading| reading.has_ended).await.is_err() {
            pending::<()>().await;
        }
    }
}

async fn poll(
    cluster: Arc<Cluster>,
    slurm: Slurm,
    id: String,
    run: RunContext,
    reading: watch::Sender<Reading>,
) {
    let longest = run.heartbeat() * LONGEST_PAUSE;
    let before = slurm.signal.and_then(|signal| signal.before).unwrap_or_default();
    // A pack must know its time before it starts a second task.
    let first = if slurm.pack.is_some() { Duration::ZERO } else { run.heartbeat() * FIRST_PAUSE };
    let mut pause = first.saturating_sub(before);
    let mut may_be_stale = pause;
    loop {
        let since = Instant::now() + pause - may_be_stale;
        tokio::time::sleep(pause).await;
        let state = cluster.queue.state(&slurm, &id, since, &run).await;
        if let Some(state) = &state {
            let deadline = deadline(&slurm, state);
            reading.send_replace(Reading { deadline, has_ended: state.is_final() });
        }
        let left = reading.borrow().deadline.map(|deadline| deadline - Instant::now());
        (pause, may_be_stale) = match left {
            Some(left) if left > LAST_CHECK && left < longest => {
                let pause = left.saturating_sub(LAST_CHECK).max(MIN_INTERVAL);
                (pause, MIN_INTERVAL)
            }
            // `squeue` has failed, or the job is suspended and may go on close to its limit.
            None if state.is_none_or(|state| state.time_limit.is_some()) => {
                let pause = run.heartbeat() * FIRST_PAUSE;
                (pause, pause / 2)
            }
            _ => {
                let pause = longest.saturating_sub(LAST_CHECK).max(run.heartbeat());
                (pause, pause / 4)
            }
        };
    }
}

fn deadline(slurm: &Slurm, state: &JobState) -> Option<Instant> {
    let default = DEFAULT_NOTICE.min(state.time_limit? / 10);
    let notice = slurm.signal.map_or(Duration::ZERO, |signal| signal.before.unwrap_or(default));
    Some(state.ends_at?.checked_sub(notice).unwrap_or_else(Instant::now))
}
