//! Holds jobs back while the cluster accepts no more of the user's. The jobs are then submitted one
//! by one, as others end.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard, watch};

use super::causes::{Obstacle, is_aborted_launch};

/// The first delay before a retry. Retries are timed too, since jobs of other runs end unseen.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_mins(1);

/// The line of jobs that wait to be submitted.
#[derive(Default)]
pub struct Throttle {
    /// Held by the job that is to be submitted next.
    front: Mutex<()>,
    ends: watch::Sender<()>,
    /// Whether an `srun` of this run has found no free port.
    has_lacked_ports: AtomicBool,
}

/// A job's place in the throttle's line.
pub struct Ticket<'a> {
    throttle: &'a Throttle,
    front: Option<MutexGuard<'a, ()>>,
    ends: watch::Receiver<()>,
    pause: Duration,
}

impl Throttle {
    /// Resolves once no refused job is waiting.
    pub async fn enter(&self) -> Ticket<'_> {
        let front = match self.front.try_lock() {
            Ok(_) => None,
            Err(_) => Some(self.front.lock().await),
        };
        Ticket { throttle: self, front, ends: self.ends.subscribe(), pause: FIRST_PAUSE }
    }

    /// Call this when a job has left the queue.
    pub fn notify_job_ended(&self) {
        self.ends.send_replace(());
    }
}

impl Ticket<'_> {
    /// Call this once Slurm has taken the job, so that the next may try.
    pub fn release(&mut self) {
        self.front = None;
    }

    /// Resolves when another submission may succeed.
    pub async fn wait(&mut self) {
        if self.front.is_none() {
            self.front = Some(self.throttle.front.lock().await);
        }
        let _ = tokio::time::timeout(self.pause, self.ends.changed()).await;
        self.pause = MAX_PAUSE.min(self.pause * 2);
    }

    /// Why `srun` was refused, given its `stderr`, if waiting will mend that.
    pub fn obstacle(&self, stderr: &str) -> Option<Obstacle> {
        if let Some(obstacle) = Obstacle::of_stderr(stderr) {
            if obstacle == Obstacle::NoFreePort {
                self.throttle.has_lacked_ports.store(true, Relaxed);
            }
            return Some(obstacle);
        }
        // When ports are short, a launch can be aborted as another `srun` gives up. The limit on
        // the pause keeps any other cause from being retried for ever.
        let may_lack_ports = is_aborted_launch(stderr)
            && self.throttle.has_lacked_ports.load(Relaxed)
            && self.pause < MAX_PAUSE;
        may_lack_ports.then_some(Obstacle::NoFreePort)
    }
}
